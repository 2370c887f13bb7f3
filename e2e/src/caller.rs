//! Someone who opens connections: a pod, or a user on a host.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::cluster::{host_command, program};
use crate::eventually;
use crate::protocol::{ATTEMPT_TIMEOUT, Attempt, Outcome, Progress, Protocol, Reply, Request, Style, TICK};
use crate::session::Session;

/// TCP sends its first SYN again after a second, so a refusal within that was the answer to the first.
const AT_ONCE: Duration = Duration::from_secs(1);

pub struct Caller {
    pub(crate) session: Session,
}

impl Caller {
    pub fn in_pod(namespace: &str, pod: &str) -> Result<Self> {
        let mut command = program("kubectl");
        command.args(["exec", "--stdin", "--namespace", namespace, pod, "--"]);
        Ok(Self { session: Session::start(format!("pod {namespace}/{pod}"), command)? })
    }

    /// In the network of the pod with this address, by a way that does not lead through the API server.
    pub fn beside_pod(node: &str, address: IpAddr) -> Result<Self> {
        let link = format!("ip link show $(ip route get {address} | grep -o 'dev [^ ]*')");
        let enter = format!(r#"exec nsenter --net=/run/netns/$({link} | sed -n 's/.*link-netns //p') "$@""#);
        let command = host_command(node, &["sh", "-c", &enter, "sh"]);
        Ok(Self { session: Session::start(format!("the pod at {address}"), command)? })
    }

    /// The same on any network, for a pod whose process has this ID on its node.
    pub fn beside_process(node: &str, pid: &str) -> Result<Self> {
        let command = host_command(node, &["nsenter", "--net", "--target", pid]);
        Ok(Self { session: Session::start(format!("the pod of process {pid} on {node}"), command)? })
    }

    /// In a network namespace that `ip netns add` has made on a host.
    pub fn in_network(host: &str, namespace: &str) -> Result<Self> {
        let command = host_command(host, &["nsenter", &format!("--net=/run/netns/{namespace}")]);
        Ok(Self { session: Session::start(format!("the namespace {namespace} on {host}"), command)? })
    }

    pub fn on_host(host: &str, uid: u32) -> Result<Self> {
        let (user, group) = (format!("--reuid={uid}"), format!("--regid={uid}"));
        let command = host_command(host, &["setpriv", &user, &group, "--clear-groups", "--pdeathsig=keep"]);
        Ok(Self { session: Session::start(format!("UID {uid} on {host}"), command)? })
    }

    /// `target` is `ADDRESS:PORT` or `NAME:PORT`.
    pub fn attempt(&self, protocol: Protocol, target: impl Display) -> Result<Attempt> {
        self.attempt_within(ATTEMPT_TIMEOUT, protocol, target)
    }

    pub fn attempt_within(&self, patience: Duration, protocol: Protocol, target: impl Display) -> Result<Attempt> {
        self.session.ask(&Request::Connect { protocol, target: target.to_string(), patience })
    }

    /// Makes one attempt, which must end as stated. A late refusal is timed once more, since a busy machine can stand
    /// still for a second.
    pub fn expect(&self, outcome: Outcome, protocol: Protocol, target: impl Display) -> Result<Attempt> {
        let is_late = |attempt: &Attempt| attempt.outcome == Outcome::Refused && attempt.elapsed >= AT_ONCE;
        let mut attempt = self.attempt(protocol, &target)?;
        if outcome == Outcome::Refused && is_late(&attempt) {
            attempt = self.attempt(protocol, &target)?;
        }
        ensure!(
            attempt.outcome == outcome && !is_late(&attempt),
            "{} to {target} over {protocol:?}: expected {outcome:?}, got {attempt:?}",
            self.session.name
        );
        Ok(attempt)
    }

    /// Each target answers over TCP at the first attempt.
    pub fn reaches(&self, targets: impl IntoIterator<Item: Display>) -> Result<()> {
        targets.into_iter().try_for_each(|target| self.expect(Outcome::Connected, Protocol::Tcp, target).map(drop))
    }

    /// Like [`Self::reaches`], for what no condition announces: a new pod, a new Service, a deleted rule.
    pub fn comes_to_reach(&self, targets: impl IntoIterator<Item: Display>) -> Result<()> {
        targets.into_iter().try_for_each(|target| eventually(|| self.reaches([&target])))
    }

    /// Each target is refused over TCP, at once.
    pub fn is_refused(&self, targets: impl IntoIterator<Item: Display>) -> Result<()> {
        targets.into_iter().try_for_each(|target| self.expect(Outcome::Refused, Protocol::Tcp, target).map(drop))
    }

    pub fn look_up(&self, name: &str) -> Result<Vec<IpAddr>> {
        self.session.ask(&Request::LookUp { name: name.into() })
    }

    /// `None` if the resolver did not answer.
    pub fn query(&self, resolver: IpAddr, name: &str) -> Result<Option<Reply>> {
        self.session.ask(&Request::Query { resolver, name: name.into() })
    }

    pub fn flood(&self, resolver: IpAddr, domain: &str) -> Result<Flow<'_>> {
        let number = self.session.ask(&Request::Flood { resolver, domain: domain.into() })?;
        Ok(Flow { session: &self.session, number, name: format!("the flood from {}", self.session.name) })
    }

    pub fn spray(&self, target: IpAddr, count: u32) -> Result<()> {
        self.session.ask(&Request::Spray { target, count })
    }

    pub fn forge(&self, source: IpAddr, target: SocketAddr) -> Result<()> {
        self.session.ask(&Request::Forge { source, target })
    }

    /// Fills a connection and closes it. Returns the number of bytes written.
    pub fn abandon(&self, target: SocketAddr) -> Result<u64> {
        self.session.ask(&Request::Abandon { target })
    }

    /// Starts a flow. One that keeps its connection has had its first answer when this returns.
    pub fn flow(&self, protocol: Protocol, style: Style, target: SocketAddr) -> Result<Flow<'_>> {
        let number = self.session.ask(&Request::StartFlow { protocol, style, target })?;
        let name = format!("the {style:?} {protocol:?} flow from {} to {target}", self.session.name);
        let flow = Flow { session: &self.session, number, name };
        if style != Style::Reconnecting {
            flow.reaches_answers(1)?;
        }
        Ok(flow)
    }

    /// A TCP and a UDP flow to each target.
    pub fn flows(&self, style: Style, targets: impl IntoIterator<Item = SocketAddr>) -> Result<Vec<Flow<'_>>> {
        let pairs = targets.into_iter().flat_map(|target| [(Protocol::Tcp, target), (Protocol::Udp, target)]);
        pairs.map(|(protocol, target)| self.flow(protocol, style, target)).collect()
    }
}

pub struct Flow<'a> {
    session: &'a Session,
    number: usize,
    name: String,
}

impl Flow<'_> {
    pub fn progress(&self) -> Result<Progress> {
        self.session.ask(&Request::Progress { flow: self.number })
    }

    pub fn reaches_answers(&self, count: u64) -> Result<()> {
        eventually(|| {
            let progress = self.progress()?;
            ensure!(progress.answered >= count, "{} lacks answer {count}: {progress:?}", self.name);
            Ok(())
        })
    }

    /// Waits until the flow has carried this long a stretch of traffic. A test that expects silence elsewhere uses
    /// it as its clock, which stands still when the network does.
    pub fn carries_on_for(&self, duration: Duration) -> Result<()> {
        self.reaches_answers(self.progress()?.answered + duration.div_duration_f64(TICK) as u64)
    }

    pub fn stop(&self) -> Result<()> {
        self.session.ask(&Request::StopFlow { flow: self.number })
    }

    /// Stops the flow, which must have had no error and an answer to everything that it sent.
    pub fn ends_without_loss(&self) -> Result<()> {
        self.reaches_answers(self.progress()?.sent + 1)?;
        self.stop()?;
        self.reaches_answers(self.progress()?.sent)?;
        let progress = self.progress()?;
        ensure!(progress.first_error.is_none(), "{} had an error: {progress:?}", self.name);
        Ok(())
    }
}
