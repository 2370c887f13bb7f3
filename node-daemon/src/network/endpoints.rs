//! The addresses of bridges' far ends. A name is resolved on another thread, so that enforcement never waits for DNS.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};

const FRESH_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Entry {
    /// The last address stays through a failed look-up.
    address: Option<SocketAddr>,
    error: Option<anyhow::Error>,
    fresh_until: Option<Instant>,
    lookup: Option<JoinHandle<anyhow::Result<SocketAddr>>>,
}

#[derive(Default)]
pub struct Endpoints(BTreeMap<String, Entry>);

impl Endpoints {
    pub fn retain(&mut self, in_use: impl Fn(&str) -> bool) {
        self.0.retain(|endpoint, _| in_use(endpoint));
    }

    /// `endpoint` is `HOST:PORT`.
    pub fn resolve(&mut self, endpoint: &str, prefer_ipv4: bool) -> anyhow::Result<SocketAddr> {
        if let Ok(address) = endpoint.parse() {
            return Ok(address);
        }
        let entry = self.0.entry(endpoint.to_owned()).or_default();
        match entry.lookup.take_if(|lookup| lookup.is_finished()).and_then(|lookup| lookup.join().ok()) {
            Some(Ok(address)) => (entry.address, entry.fresh_until) = (Some(address), Some(Instant::now() + FRESH_FOR)),
            Some(Err(error)) => entry.error = Some(error),
            None => {}
        }
        if entry.lookup.is_none() && entry.fresh_until.is_none_or(|until| until <= Instant::now()) {
            let endpoint = endpoint.to_owned();
            entry.lookup = Some(thread::spawn(move || {
                // The lowest, so that a name whose addresses rotate does not move the tunnel.
                endpoint
                    .to_socket_addrs()?
                    .min_by_key(|it| (it.is_ipv4() != prefer_ipv4, *it))
                    .context("it has no address")
            }));
        }
        entry.address.ok_or_else(|| match &entry.error {
            Some(error) => anyhow!("resolving {endpoint}: {error}"),
            None => anyhow!("resolving {endpoint}: no answer yet"),
        })
    }
}
