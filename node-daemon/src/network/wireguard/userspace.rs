//! WireGuard inside the daemon, on a tun device. Both end with the daemon, and the next one calls the peers back.

mod tun;
mod udp;

use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use anyhow::Context;
use gotatun::device::{self, DeviceBuilder};
use gotatun::x25519;
use postern_policy::{Cidr, PublicKey, SecretKey};
use tokio::runtime::{Builder, Runtime};

use super::{Device, DevicePeer, Observed, Peer};

const MAX_THREADS: usize = 4;

type Engine = device::Device<(udp::Sockets, tun::Writer, tun::Reader)>;

pub struct Userspace {
    /// With threads of its own, so that packets flow while the daemon's thread is busy. `None` only while dropping.
    running: Option<(Arc<Engine>, Runtime)>,
}

/// Runs a task on the runtime, and waits for it.
fn wait<T: Send + 'static>(
    runtime: &Runtime,
    task: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> anyhow::Result<T> {
    let (sender, receiver) = mpsc::channel();
    runtime.spawn(async move { sender.send(task.await) });
    receiver.recv().context("the tunnel's task has ended")?
}

/// A runtime cannot be dropped on a thread that belongs to another.
fn stop(runtime: Runtime) {
    if std::thread::spawn(|| drop(runtime)).join().is_err() {
        tracing::warn!("the tunnel did not stop cleanly");
    }
}

impl Userspace {
    pub fn start(name: &'static str, mtu: u32) -> anyhow::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
        let runtime = Builder::new_multi_thread().worker_threads(threads).thread_name(name).enable_all().build()?;
        let engine = wait(&runtime, async move {
            let (writer, reader) =
                tun::open(name, u16::try_from(mtu).unwrap_or(u16::MAX)).context("opening /dev/net/tun")?;
            Ok(DeviceBuilder::new().with_udp(udp::Sockets).with_ip_pair(writer, reader).build().await?)
        });
        match engine {
            Ok(engine) => Ok(Self { running: Some((Arc::new(engine), runtime)) }),
            Err(error) => {
                stop(runtime);
                Err(error)
            }
        }
    }

    fn run<T: Send + 'static, F>(&self, task: impl FnOnce(Arc<Engine>) -> F) -> anyhow::Result<T>
    where
        F: Future<Output = anyhow::Result<T>> + Send + 'static,
    {
        let (engine, runtime) = self.running.as_ref().context("the tunnel has stopped")?;
        wait(runtime, task(Arc::clone(engine)))
    }
}

impl Drop for Userspace {
    fn drop(&mut self) {
        if let Some((engine, runtime)) = self.running.take() {
            // The engine leaves its socket to a task of the runtime that it is dropped in. In the daemon's, the port could
            // still be taken when the next engine starts.
            runtime.spawn(async move { drop(engine) });
            stop(runtime);
        }
    }
}

impl Device for Userspace {
    fn observe(&mut self) -> anyhow::Result<Observed> {
        self.run(async |engine| {
            let own = engine.read(async |it| (it.private_key().map(x25519::PublicKey::from), it.listen_port())).await;
            let peers = engine.peers().await.into_iter().map(|found| DevicePeer {
                key: PublicKey(found.peer.public_key.to_bytes()),
                peer: Peer {
                    allowed: found
                        .peer
                        .allowed_ips
                        .iter()
                        .filter_map(|it| Cidr::around(it.ip(), it.prefix()))
                        .collect(),
                    endpoint: found.peer.endpoint,
                },
                preshared: found.peer.preshared_key.map(SecretKey::new),
                keepalive: found.peer.keepalive,
                handshake: found.stats.last_handshake.and_then(|ago| SystemTime::now().checked_sub(ago)),
            });
            Ok(Observed { public_key: own.0.map(|key| PublicKey(key.to_bytes())), port: own.1, peers: peers.collect() })
        })
    }

    fn configure(&mut self, key: &SecretKey, port: u16) -> anyhow::Result<()> {
        let key = x25519::StaticSecret::from(key.bytes());
        self.run(async move |engine| {
            let change = engine.write(async move |device| {
                device.set_private_key(key).await;
                device.set_listen_port(port);
            });
            let bound = change.await;
            // The engine would report the port that it failed to bind as its own, and nobody would try it again.
            if bound.is_err() {
                engine.set_listen_port(0).await.ok();
            }
            bound.with_context(|| format!("listening on UDP port {port}"))
        })
    }

    fn update(&mut self, removed: &[PublicKey], set: Vec<DevicePeer>) -> anyhow::Result<()> {
        let removed = removed.to_vec();
        self.run(async move |engine| {
            for key in removed {
                engine.remove_peer(&key.0.into()).await?;
            }
            for entry in set {
                set_peer(&engine, entry).await?;
            }
            Ok(())
        })
    }

    fn implementation(&self) -> &'static str {
        "userspace"
    }
}

async fn set_peer(engine: &Engine, entry: DevicePeer) -> anyhow::Result<()> {
    let mut peer = device::Peer::new(entry.key.0.into());
    peer.allowed_ips = entry.peer.allowed.iter().map(|range| range.to_string().parse()).collect::<Result<_, _>>()?;
    (peer.endpoint, peer.keepalive) = (entry.peer.endpoint, entry.keepalive);
    peer.preshared_key = entry.preshared.as_ref().map(SecretKey::bytes);
    if !engine.add_peer(peer.clone()).await? {
        let key = peer.public_key;
        let change = move |known: &mut device::configure::PeerMut| {
            known.clear_allowed_ips();
            known.add_allowed_ips(peer.allowed_ips);
            known.set_preshared_key(peer.preshared_key);
            known.set_keepalive(peer.keepalive);
            if let Some(endpoint) = peer.endpoint {
                known.set_endpoint(Some(endpoint));
            }
        };
        engine.write(async move |device| device.modify_peer(&key, change).await).await?;
    }
    Ok(())
}
