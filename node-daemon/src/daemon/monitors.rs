//! The sockets by which the kernel and the container runtime tell of changes on the node.

use std::future::pending;
use std::io;
use std::os::fd::AsRawFd;

use anyhow::Context;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::host::pods::cni_cache::CacheMonitor;
use crate::network::monitor::{NetworkChanges, NetworkMonitor};
use crate::rules::nft::{Nftables, TamperMonitor};
use crate::settings::Settings;

pub enum HostEvent {
    Network(NetworkChanges),
    /// The runtime has attached or detached a pod.
    CniCache,
    /// Another process may have changed one of our tables.
    Tampering,
}

pub struct Monitors {
    network: AsyncFd<NetworkMonitor>,
    cni_cache: Option<AsyncFd<CacheMonitor>>,
    /// Only where tables are not locked.
    tampering: Option<AsyncFd<TamperMonitor>>,
}

impl Monitors {
    /// Whatever is listed after this cannot change unnoticed.
    pub fn open(kernel: &Nftables, settings: &Settings) -> anyhow::Result<Self> {
        let mut tampering = None;
        if !kernel.locks() {
            let monitor = kernel.monitor().and_then(watched);
            tampering = Some(monitor.context("watching nftables, which needs the capability NET_ADMIN")?);
        }
        let mut cni_cache = None;
        if let Some(folder) = &settings.cni_cache {
            match CacheMonitor::open(folder).and_then(watched) {
                Ok(monitor) => cni_cache = Some(monitor),
                Err(error) => tracing::warn!(%error, "the CNI cache cannot be watched, so new pods start late"),
            }
        }
        let network = NetworkMonitor::open().and_then(watched).context("watching addresses and routes")?;
        Ok(Self { network, cni_cache, tampering })
    }

    /// It can be cancelled without loss.
    pub async fn next(&mut self) -> io::Result<HostEvent> {
        let mut changes = NetworkChanges::default();
        let read_changes = |monitor: &mut NetworkMonitor| {
            changes = monitor.news()?;
            Ok(changes != NetworkChanges::default())
        };
        tokio::select! {
            read = when_readable(Some(&mut self.network), read_changes) => read.map(|()| HostEvent::Network(changes)),
            read = when_readable(self.cni_cache.as_mut(), CacheMonitor::has_news) => read.map(|()| HostEvent::CniCache),
            read = when_readable(self.tampering.as_mut(), TamperMonitor::saw_tampering) => {
                read.map(|()| HostEvent::Tampering)
            }
        }
    }
}

#[expect(deprecated, reason = "its successor is unsafe, and asks only what holds here: `T` owns its socket for life")]
pub fn watched<T: AsRawFd>(socket: T) -> io::Result<AsyncFd<T>> {
    AsyncFd::with_interest(socket, Interest::READABLE)
}

/// Calls `read` whenever the socket is readable, until it finds something. Without a socket that is never.
pub async fn when_readable<T: AsRawFd>(
    socket: Option<&mut AsyncFd<T>>,
    mut read: impl FnMut(&mut T) -> io::Result<bool>,
) -> io::Result<()> {
    let Some(socket) = socket else { return pending().await };
    loop {
        let mut ready = socket.readable_mut().await?;
        if read(ready.get_inner_mut())? {
            return Ok(());
        }
        ready.clear_ready();
    }
}
