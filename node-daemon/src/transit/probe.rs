//! Probes one path for as long as it exists.
//!
//! A probe is a connection to TCP port 0, and the answer is the far node's reset. So it needs no privilege, and a direct
//! path answers also while the far daemon is down or of an older release.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use postern_crds::internal::{Member, TransitMode};
use postern_crds::v1alpha1::report::PathState;
use postern_policy::private::{AddressPlan, Role};
use tokio::net::TcpSocket;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

use super::path::Path;
use crate::host::pods::probe::PORT;
use crate::network::TRANSIT_DEVICE;
use crate::rules::applied::transit::{Way, direct_probe_address, probe_address};

const TIMEOUT: Duration = Duration::from_secs(1);
/// After an error of this node's own, such as an address or a route that the daemon is about to add.
const RETRY_DELAY: Duration = Duration::from_millis(100);
const INTERVAL: Duration = Duration::from_secs(5);
/// A lost gateway's bridges and peers wait until it is noticed.
const GATEWAY_INTERVAL: Duration = Duration::from_secs(2);

/// A round has up to two sockets, and a container may have no more than 1,024 files open.
static ROUNDS: Semaphore = Semaphore::const_new(256);

#[derive(Clone, PartialEq)]
pub struct Target {
    pub plan: AddressPlan,
    pub mode: TransitMode,
    pub own: Member,
    pub far: Member,
    /// The link that has this node's address.
    pub uplink: Option<u32>,
}

/// Dropping it ends the probes.
pub struct Prober {
    target: Target,
    path: watch::Receiver<Path>,
    task: AbortHandle,
}

impl Prober {
    /// `news` is notified whenever the path's way, its state or its need of the tunnel changes.
    pub fn start(target: Target, path: Path, news: Arc<Notify>) -> Self {
        let (sender, receiver) = watch::channel(path);
        let task = tokio::spawn(follow(target.clone(), sender, news)).abort_handle();
        Self { target, path: receiver, task }
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    pub fn path(&self) -> Path {
        *self.path.borrow()
    }
}

impl Drop for Prober {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn follow(target: Target, published: watch::Sender<Path>, news: Arc<Notify>) {
    let (ends, mut path) = ([&target.own, &target.far], *published.borrow());
    let direct = ends.map(|node| direct_probe_address(target.plan, &node.name, node.index));
    let tunnelled = ends.map(|node| probe_address(&node.name));
    let summary = |path: &Path| (path.way(), path.state(), path.needs_tunnel());
    loop {
        let turn = ROUNDS.acquire().await;
        let (directly, through_tunnel) =
            tokio::join!(async { path.way() != Some(Way::Tunnel) && answers(direct, || target.uplink).await }, async {
                path.needs_tunnel() && answers(tunnelled, || if_nametoindex(TRANSIT_DEVICE).ok()).await
            },);
        drop(turn);
        let has_answered = path.record(directly, through_tunnel);
        if summary(&published.send_replace(path)) != summary(&path) {
            tracing::info!(node = target.far.name, way = ?path.way(), fault = ?path.state(), "the path has changed");
            news.notify_one();
        }
        if has_answered {
            sleep(if target.far.role() == Some(Role::Gateway) { GATEWAY_INTERVAL } else { INTERVAL }).await;
        } else if path.state() == Some(PathState::Unreachable) && !through_tunnel {
            // Each probe that is not answered stays in the node's table of connections for two minutes.
            sleep(INTERVAL).await;
        }
    }
}

/// Takes the whole [`TIMEOUT`] unless there is an answer. `link` gives the link of the addresses that are link-local.
async fn answers(ends: [IpAddr; 2], link: impl Fn() -> Option<u32>) -> bool {
    let attempts = async {
        while !connect(ends, link()).await.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            sleep(RETRY_DELAY).await;
        }
    };
    timeout(TIMEOUT, attempts).await.is_ok()
}

async fn connect([own, far]: [IpAddr; 2], link: Option<u32>) -> io::Result<()> {
    let scoped = |address: IpAddr, port: u16| match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => {
            SocketAddrV6::new(address, port, 0, link.unwrap_or_default()).into()
        }
        _ => SocketAddr::new(address, port),
    };
    let socket = TcpSocket::new_v6()?;
    socket.bind(scoped(own, 0))?;
    socket.connect(scoped(far, PORT)).await.map(drop)
}
