//! The parts of a daemon that touch the kernel.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use postern_node::dns::{DnsCache, Limits, Listener};
use postern_node::metrics::Metrics;
use postern_node::rules::applied::{Translation, Update};
use postern_node::rules::enforcer::{Enforcer, Failures};
use postern_node::rules::nft::Nftables;
use postern_node::rules::sweep::Sweeper;
use postern_node::settings::Folders;
use postern_policy::HostName;
use prometheus_client::registry::Registry;

use super::inside::Inside;
use super::{Host, Lab, eventually};

pub struct Daemon {
    pub enforcer: Enforcer,
    sweeper: Sweeper,
    inside: Option<Inside>,
    /// How often it has passed over conntrack.
    pub passes: usize,
    _state: tempfile::TempDir,
}

impl Daemon {
    pub fn start(node: &Host, lock: bool) -> Self {
        let state = tempfile::tempdir().unwrap();
        let (kernel, sweeper) = node.run(|| (Nftables::open(lock).unwrap(), Sweeper::open().unwrap()));
        let folders = Folders { state_dir: state.path().into(), data_dir: state.path().into(), pod_namespaces: None };
        let cache = DnsCache::load(&folders, Limits { grace_seconds: 0, per_tenant: 1000 }, 0);
        Self { enforcer: Enforcer::with_cache(kernel, cache), sweeper, inside: None, passes: 0, _state: state }
    }

    /// From now on the pods' rules go into their own namespaces.
    pub fn inside_pods(self, lab: &Lab, translation: Translation) -> Self {
        Self { inside: Some(Inside::new(lab, translation)), ..self }
    }

    /// Look-ups are served for as long as the result lives.
    pub fn listen(&self, node: &Host) -> Listener {
        let (learning, metrics) = (Arc::clone(self.enforcer.learning()), Metrics::register(&mut Registry::default()));
        let listener = node.run(|| Listener::start(0, learning, metrics).unwrap());
        self.inside.iter().for_each(|inside| listener.follow_pods(&inside.rules.namespaces()).unwrap());
        listener
    }

    /// Does what the listener does with one pair of an answer.
    pub fn learn(&self, tenant: &str, name: &HostName, address: IpAddr) {
        let (learning, is_listed) = (self.enforcer.learning(), self.enforcer.applied().lists(tenant, name));
        learning.cache().tenant_mut(tenant).learn(name, address, 60, is_listed, jiff::Timestamp::now().as_second());
        assert!(learning.try_open(tenant));
    }

    /// Does what the daemon does before it reports.
    pub fn try_apply(&mut self, mut updates: Vec<Update>) -> Failures {
        if let Some(inside) = &mut self.inside {
            updates = inside.divert(updates);
        }
        let mut failures = self.enforcer.apply(updates.clone());
        failures.extend(self.enforcer.take_learning_failures());
        let mut follow_up = self.enforcer.take_follow_up();
        if let Some(inside) = &mut self.inside {
            inside.rules.note_outcome(updates, &failures);
            let (refused, in_pods) = inside.rules.follow(&inside.pods, &mut self.enforcer, &mut self.sweeper);
            failures.extend(refused);
            follow_up.sweep.extend(in_pods.sweep);
            follow_up.deferred_sweep.extend(in_pods.deferred_sweep);
        }
        let swept = self.sweeper.sweep(follow_up.sweep, &mut self.enforcer, Instant::now());
        self.passes += usize::from(swept.unwrap().is_some());
        self.sweeper.defer(follow_up.deferred_sweep, Instant::now());
        failures
    }

    /// Makes every sweep that was put off, without waiting for its time.
    pub fn sweep_again(&mut self) {
        let failures = self.enforcer.take_learning_failures();
        assert!(failures.is_empty(), "{failures:?}");
        self.sweeper.defer(self.enforcer.take_follow_up().deferred_sweep, Instant::now());
        let later = Instant::now() + Duration::from_secs(3600);
        eventually(|| {
            self.passes += usize::from(self.sweeper.advance(&mut self.enforcer, later).unwrap().is_some());
            self.sweeper.is_idle()
        });
    }

    pub fn apply(&mut self, updates: Vec<Update>) {
        let failures = self.try_apply(updates);
        assert!(failures.is_empty(), "{failures:?}");
    }
}
