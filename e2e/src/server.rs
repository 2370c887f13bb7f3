//! An echo server of a test's own, on a port of its own, so that what it counts is that test's traffic.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};

use crate::Caller;
use crate::protocol::{Received, Request};
use crate::session::Session;

pub struct Server {
    session: Session,
    pub port: u16,
}

impl Server {
    /// A server on every address that `outside` owns.
    pub fn outside() -> Result<Self> {
        Self::start(Caller::on_host("outside", 0)?, 0)
    }

    /// A server where the caller is. Port 0 picks a free one.
    pub fn start(place: Caller, port: u16) -> Result<Self> {
        let port = place.session.ask(&Request::Listen { port })?;
        Ok(Self { session: place.session, port })
    }

    pub fn at<const N: usize>(&self, addresses: [IpAddr; N]) -> [SocketAddr; N] {
        addresses.map(|address| SocketAddr::new(address, self.port))
    }

    /// `NAME.:PORT`. The dot keeps the resolver from trying its search domains.
    pub fn named(&self, name: &str) -> String {
        format!("{name}.:{}", self.port)
    }

    pub fn received(&self) -> Result<Received> {
        self.session.ask(&Request::Received)
    }

    pub fn has_heard_nothing_since(&self, before: Received) -> Result<()> {
        let now = self.received()?;
        ensure!(now == before, "forbidden traffic reached the server: it had {before:?}, and now has {now:?}");
        Ok(())
    }

    pub fn speak(&self) -> Result<()> {
        self.session.ask(&Request::Speak)
    }

    pub fn pause(&self, paused: bool) -> Result<()> {
        self.session.ask(&Request::Pause { paused })
    }
}
