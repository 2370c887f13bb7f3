//! TCP over WireGuard, all in this process.
//!
//! ```text
//! local socket ⇄ connection (a TCP stack of its own) ⇄ switch (by port) ⇄ link (WireGuard) ⇄ UDP
//! ```
//!
//! smoltcp looks at every socket of an interface for every packet, so each connection has an interface to itself and
//! idle connections cost a busy one nothing. Every queue is bounded: a slow reader closes its own TCP window and holds
//! up no other connection.

mod connection;
mod header;
mod link;
mod losses;
mod stack;
mod switch;
mod windows;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::connection::Failure;
use self::link::Link;
use self::switch::Switch;
use crate::client_config::Config;

/// Resets are sent at once, unless the network takes no packets at all.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Tunnel {
    link: Arc<Link>,
    switch: Arc<Switch>,
    addresses: Vec<IpAddr>,
    /// Tells the connections to end, and shows when all have.
    closing: watch::Sender<bool>,
    /// Dropping them stops them.
    _tasks: JoinSet<()>,
}

impl Tunnel {
    /// Returns once the gateway has answered. The addresses of its name share `timeout` between them.
    pub async fn open(config: &Config, timeout: Duration) -> Result<Self> {
        let found = lookup_host(&config.endpoint).await;
        let found =
            found.with_context(|| format!("cannot find the gateway {}: check its name and your DNS", config.endpoint));
        let endpoints: Vec<_> = found?.collect();
        let mut outcome = None;
        for &endpoint in &endpoints {
            match Self::dial(config, endpoint, timeout.div_f64(endpoints.len() as f64)).await {
                Ok(tunnel) => return Ok(tunnel),
                failed => outcome = Some(failed),
            }
        }
        outcome.with_context(|| format!("the gateway {} has no address", config.endpoint))?
    }

    async fn dial(config: &Config, endpoint: SocketAddr, timeout: Duration) -> Result<Self> {
        let link = Arc::new(Link::new(config, endpoint).context("cannot open a UDP socket")?);
        let switch = Arc::new(Switch::new(config));
        let mut tasks = JoinSet::new();
        tasks.spawn(Arc::clone(&link).receive(Arc::clone(&switch)));
        tasks.spawn(Arc::clone(&link).keep_time());
        link.first_handshake(timeout).await?;
        tasks.spawn(Arc::clone(&link).watch_over(config.endpoint.clone()));
        Ok(Self {
            link,
            switch,
            addresses: config.addresses.clone(),
            closing: watch::Sender::new(false),
            _tasks: tasks,
        })
    }

    pub fn endpoint(&self) -> SocketAddr {
        self.link.endpoint()
    }

    /// Joins a local connection to `target`, until both sides have closed or one fails.
    pub fn carry(&self, local: TcpStream, target: SocketAddr) -> impl Future<Output = Result<(), Failure>> + use<> {
        let source = self.addresses.iter().copied().find(|own| own.is_ipv4() == target.is_ipv4());
        let port = source.and_then(|source| self.switch.open_port(source));
        let (link, closing) = (Arc::clone(&self.link), self.closing.subscribe());
        async move { connection::carry(local, port.ok_or(Failure::NoSource)?, target, &link, closing).await }
    }

    /// Resets the open connections, so that no server is left holding them.
    pub async fn close(self) {
        self.closing.send_replace(true);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.closing.closed()).await;
    }
}
