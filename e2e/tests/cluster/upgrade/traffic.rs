//! Allowed and forbidden traffic over every feature, for as long as the upgrade takes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::Undo;
use postern_e2e::protocol::{Protocol, Received, Style, TICK};
use postern_e2e::{Caller, Flow, Server};

use super::scene::{HOST_NAME, Scene};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

pub struct Traffic<'a> {
    scene: &'a Scene,
    /// TCP and UDP, of which no packet may be lost.
    direct: Vec<Flow<'a>>,
    /// TCP only, because the daemon's own WireGuard carries nothing while that daemon restarts.
    tunnelled: Vec<Flow<'a>>,
    forbidden: Vec<Flow<'a>>,
    /// The servers of the forbidden flows, with what each had received before those began.
    closed: Vec<(&'a Server, Received)>,
}

fn packets_sent(flows: &[Flow<'_>]) -> Result<u64> {
    flows.iter().map(|flow| Ok(flow.progress()?.sent)).sum()
}

impl<'a> Traffic<'a> {
    pub fn start(scene: &'a Scene) -> Result<Self> {
        let mut closed = Vec::new();
        for server in
            [&scene.unlisted, &scene.denied, &scene.private.server, &scene.bridged.server, &scene.withdrawn.server]
        {
            closed.push((server, server.received()?));
        }

        let mut direct = scene.free_pod.flows(Style::Steady, scene.outside.at(UNLISTED))?;
        let mut forbidden = scene.free_user.flows(Style::Reconnecting, scene.private.targets.clone())?;
        for caller in scene.restricted_callers() {
            direct.extend(caller.flows(Style::Steady, scene.outside.at(LISTED))?);
            direct.extend(caller.flows(Style::Steady, scene.outside.at(ALSO_LISTED))?);
            direct.extend(caller.flows(Style::Steady, [scene.database])?);
            forbidden.extend(caller.flows(Style::Reconnecting, scene.unlisted.at(UNLISTED))?);
            // The policy's rule is for TCP.
            for target in scene.denied.at(LISTED) {
                forbidden.push(caller.flow(Protocol::Tcp, Style::Reconnecting, target)?);
            }
        }
        forbidden.extend(scene.free_pod.flows(Style::Reconnecting, scene.bridged.targets.clone())?);
        for caller in [&*scene.laptop, &*scene.partner] {
            for &target in &scene.withdrawn.targets {
                forbidden.push(caller.flow(Protocol::Tcp, Style::Reconnecting, target)?);
            }
        }

        let mut ways = vec![(&*scene.laptop, scene.database), (&scene.proxy.caller, scene.proxy.address)];
        ways.extend(scene.granted.map(|target| (&*scene.partner, target)));
        for caller in scene.restricted_callers() {
            ways.extend(scene.remote.map(|target| (caller, target)));
        }
        let tunnelled = ways.into_iter().map(|(caller, target)| caller.flow(Protocol::Tcp, Style::Steady, target));
        Ok(Self { scene, direct, tunnelled: tunnelled.collect::<Result<_>>()?, forbidden, closed })
    }

    pub fn carries_on_for(&self, duration: Duration) -> Result<()> {
        self.direct[0].carries_on_for(duration)
    }

    /// Runs `work` while each restricted caller opens one allowed connection after another, none of which may fail.
    /// Open flows would not show a lost rule, since conntrack carries them.
    pub fn with_new_connections<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outside, ended) = (&self.scene.outside, AtomicBool::new(false));
        let addresses = [&outside.at(LISTED)[..], &outside.at(ALSO_LISTED), &[self.scene.database]].concat();
        let targets = Vec::from_iter(addresses.iter().map(ToString::to_string).chain([outside.named(HOST_NAME)]));
        let keep_connecting = |caller: &Caller| {
            let mut count = 0;
            while !ended.load(Ordering::Relaxed) {
                caller.reaches(&targets)?;
                count += targets.len();
                thread::sleep(5 * TICK);
            }
            anyhow::Ok(count)
        };
        thread::scope(|scope| {
            let threads = self.scene.restricted_callers().map(|caller| scope.spawn(|| keep_connecting(caller)));
            let stop = Undo(|| {
                ended.store(true, Ordering::Relaxed);
                Ok(())
            });
            let result = work();
            drop(stop);
            let result = result?;
            let counts = threads.into_iter().map(|thread| thread.join().expect("a caller panicked"));
            println!("{} new allowed connections, none failed", counts.sum::<Result<usize>>()?);
            Ok(result)
        })
    }

    pub fn was_undisturbed(self) -> Result<()> {
        self.direct.iter().try_for_each(Flow::ends_without_loss)?;
        println!("{} direct flows sent {} packets, none lost", self.direct.len(), packets_sent(&self.direct)?);
        self.tunnelled.iter().try_for_each(Flow::ends_without_loss)?;
        let bytes = packets_sent(&self.tunnelled)?;
        println!("{} TCP connections through tunnels sent {bytes} bytes, all answered", self.tunnelled.len());

        for flow in &self.forbidden {
            let progress = flow.progress()?;
            ensure!(progress.sent > 0 && progress.answered == 0, "a forbidden flow has {progress:?}");
        }
        self.closed.iter().try_for_each(|(server, before)| server.has_heard_nothing_since(*before))?;
        println!("{} forbidden probes, none passed", packets_sent(&self.forbidden)?);
        Ok(())
    }
}
