//! For random objects and random changes of them, the kernel does what the evaluator says.
//!
//! `POSTERN_SEED=N` runs one seed again.

mod plans;
mod random;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use postern_node::rules::applied::{Translation, Update};
use postern_policy::rules::{Attempt, Layers};
use postern_policy::{Caller, Connection, Endpoint, HostName, NameScope, Protocol};
use rand::SeedableRng;

use self::random::{ADDRESSES, NAMES, Random};
use crate::lab::{Client, Daemon, Lab, PODS, PORTS, SERVICES, fresh_port, node_state, pod_addresses};
use crate::scenario::{Scenario, TENANTS};

const SEEDS: u64 = 6;
const CHANGES: usize = 25;
const PROBES: usize = 40;
/// Of each change's probes, those that `postern explain` is asked about too.
const EXPLAINED: usize = 4;
const OPEN_FLOWS: usize = 30;

#[derive(Clone, Copy, Debug)]
enum From {
    Pod(usize),
    User(u32),
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    from: From,
    protocol: Option<Protocol>,
    dialled: SocketAddr,
    delivered: SocketAddr,
}

impl Probe {
    fn tenant(&self) -> Option<&'static str> {
        match self.from {
            From::Pod(pod) => Some(PODS[pod].0),
            From::User(uid) => TENANTS.iter().find(|tenant| tenant.1 == uid).map(|tenant| tenant.0),
        }
    }
}

/// A tenant, the name that it asked for, and the address that it was given.
type Learnt = (&'static str, HostName, IpAddr);

fn stands_for((tenant, name, address): &Learnt) -> Vec<HostName> {
    let of_pods = (0..PODS.len()).flat_map(pod_addresses).map(Into::into);
    let internal_ranges = node_state().cluster.service_ranges.iter().chain(of_pods).collect();
    let scope = NameScope { internal_ranges, ..NameScope::default() };
    scope.names(tenant, std::slice::from_ref(name), scope.is_internal(*address))
}

struct Run<'a> {
    lab: &'a Lab,
    /// Whether the pods' rules are in their own namespaces.
    is_inside: bool,
    random: Random,
    scenario: Scenario,
    daemon: Daemon,
    learnt: Vec<Learnt>,
    open: Vec<(Probe, Client)>,
    /// How often a new connection was refused and allowed, and an open one cut and kept.
    outcomes: [usize; 4],
}

#[test]
fn kernel_evaluator_and_explain_agree_after_every_change_and_a_fresh_build_is_the_same() {
    run_all_seeds(false);
}

#[test]
fn they_agree_as_well_when_the_rules_are_inside_the_pods() {
    run_all_seeds(true);
}

fn start_daemon(lab: &Lab, is_inside: bool) -> Daemon {
    let daemon = Daemon::start(&lab.node, true);
    if is_inside { daemon.inside_pods(lab, Translation::Later) } else { daemon }
}

fn run_all_seeds(is_inside: bool) {
    let all = if is_inside { 0..SEEDS / 2 } else { 0..SEEDS };
    let seeds = std::env::var("POSTERN_SEED").map_or(all, |seed| seed.parse().map(|seed| seed..seed + 1).unwrap());
    let (lab, twin) = (Lab::new(), Lab::new());
    let mut outcomes = [0; 4];
    for seed in seeds {
        println!("seed {seed}");
        let mut run = Run {
            lab: &lab,
            is_inside,
            random: Random(SeedableRng::seed_from_u64(seed)),
            scenario: Scenario::default(),
            // It takes over what the last seed has left.
            daemon: start_daemon(&lab, is_inside),
            learnt: Vec::new(),
            open: Vec::new(),
            outcomes,
        };
        run.daemon.apply(run.scenario.all_updates());
        for _ in 0..CHANGES {
            run.change();
            run.check_open_flows();
            (0..PROBES).for_each(|probe| run.check_new_connection(probe < EXPLAINED));
            run.compare_with_fresh_build(&twin);
        }
        outcomes = run.outcomes;
    }
    println!("refused, allowed, cut, kept: {outcomes:?}");
    assert!(outcomes.iter().all(|&count| count > 0));
}

impl Run<'_> {
    fn change(&mut self) {
        let updates = Vec::from_iter((0..self.random.one(&[1, 1, 2, 4])).map(|_| self.change_one_object()));
        if self.random.chance(10) {
            self.daemon = self.new_daemon(self.lab);
            self.daemon.apply(self.scenario.all_updates());
        } else {
            self.daemon.apply(updates);
        }
        if self.random.chance(40) {
            self.churn();
        }
        for _ in 0..2 {
            let of_services = ["10.96.0.5", "192.0.2.77", "2001:db8::77"];
            let address =
                if self.random.chance(25) { self.random.one(&of_services) } else { self.random.one(&ADDRESSES) };
            let learnt =
                (self.random.one(&TENANTS).0, self.random.one(&NAMES).parse().unwrap(), address.parse().unwrap());
            stands_for(&learnt).iter().for_each(|name| self.daemon.learn(learnt.0, name, learnt.2));
            self.learnt.push(learnt);
            // What is learnt applies from the next connection on.
            self.open
                .retain(|(probe, _)| ![probe.dialled, probe.delivered].iter().any(|to| to.ip().to_string() == address));
        }
    }

    /// Labels and endpoints change, and no rule does.
    fn churn(&mut self) {
        self.scenario.pod_tiers[self.random.one(&[0, 1, 2, 3])] = self.random.tier();
        let (namespace, tier) = (self.random.one(&TENANTS).0, self.random.tier());
        self.scenario.namespace_tiers.remove(namespace);
        self.scenario.namespace_tiers.extend(tier.map(|tier| (namespace, tier)));
        self.scenario.endpoints = self.random.endpoints();
        let mut updates = self.scenario.all_updates().split_off(1);
        for update in &mut updates {
            // The daemon keeps an allowlist for as long as its Plan stays the same, and then does not render it again.
            if let Update::Tenant(name, Some(tenant)) = update {
                Arc::make_mut(tenant).egress = self.daemon.enforcer.applied().tenants[name].egress.clone();
            }
        }
        self.daemon.apply(updates);
        self.daemon.sweep_again();
    }

    fn change_one_object(&mut self) -> Update {
        let (name, stays) = (self.random.one(&["a", "b", "c"]).to_owned(), self.random.chance(65));
        if self.random.chance(35) {
            self.scenario.policies.remove(&name);
            self.scenario.policies.extend(stays.then(|| (name.clone(), self.random.policy())));
            return self.scenario.policy_update(&name);
        }
        let key = (self.random.one(&TENANTS).0, name);
        self.scenario.rules.remove(&key);
        self.scenario.rules.extend(stays.then(|| (key.clone(), self.random.egress_rule())));
        self.scenario.tenant_update(key.0)
    }

    fn new_daemon(&self, lab: &Lab) -> Daemon {
        let daemon = start_daemon(lab, self.is_inside);
        for learnt in &self.learnt {
            stands_for(learnt).iter().for_each(|name| daemon.learn(learnt.0, name, learnt.2));
        }
        daemon
    }

    fn compare_with_fresh_build(&self, twin: &Lab) {
        let hosts = if self.is_inside { PODS.len() } else { 1 };
        let [own, twins] =
            [self.lab, twin].map(|lab| Vec::from_iter([&lab.node].into_iter().chain(&lab.pods).take(hosts)));
        twins.iter().for_each(|host| drop(host.nft("flush ruleset")));
        let mut fresh_daemon = self.new_daemon(twin);
        fresh_daemon.apply(self.scenario.all_updates());
        let only_in =
            |one: &[String], other: &[String]| Vec::from_iter(one.iter().filter(|it| !other.contains(it)).cloned());
        for (incremental, fresh) in own.iter().zip(twins).map(|(own, twin)| (own.listing(), twin.listing())) {
            assert_eq!(only_in(&incremental, &fresh), only_in(&fresh, &incremental));
        }
    }

    fn probe(&mut self) -> Probe {
        loop {
            let from = match self.random.chance(55) {
                true => From::Pod(self.random.one(&[0, 0, 1, 2, 2, 3])),
                false => From::User(self.random.one(&[0, 4999, 5000, 5000, 5001, 65533])),
            };
            let mut protocol = self.random.one(&[Some(Protocol::Tcp), Some(Protocol::Udp), Some(Protocol::Udp), None]);
            let direct = SocketAddr::new(self.random.one(&ADDRESSES).parse().unwrap(), self.random.one(&PORTS));
            let (mut dialled, mut delivered) = (direct, direct);
            if self.random.chance(20) {
                let service = self.random.one(&SERVICES);
                (dialled, delivered) = (service.0.parse().unwrap(), service.1.parse().unwrap());
                protocol = protocol.or(Some(Protocol::Tcp));
            }
            // What a pod sends to itself never meets the node.
            if !matches!(from, From::Pod(pod) if delivered.ip().is_loopback() || pod_addresses(pod).contains(&delivered.ip()))
            {
                return Probe { from, protocol, dialled, delivered };
            }
        }
    }

    fn check_new_connection(&mut self, explain: bool) {
        let probe = self.probe();
        let client = match probe.from {
            From::Pod(pod) => Client::new(&self.lab.pods[pod], 0, probe.protocol, fresh_port(), probe.dialled),
            From::User(uid) => Client::new(&self.lab.node, uid, probe.protocol, fresh_port(), probe.dialled),
        };
        let (allowed, _) = self.evaluate(&probe);
        assert_eq!(
            client.passes(&self.lab.listeners),
            allowed,
            "{probe:?} with {:?}\n{}",
            self.learnt,
            self.scenario.manifest()
        );
        if explain {
            assert_eq!(self.explain(&probe), u8::from(!allowed), "{probe:?}\n{}", self.scenario.manifest());
        }
        self.outcomes[usize::from(allowed)] += 1;
        if allowed && probe.protocol == Some(Protocol::Udp) {
            self.open.truncate(OPEN_FLOWS - 1);
            self.open.insert(0, (probe, client));
        }
    }

    fn check_open_flows(&mut self) {
        for (probe, client) in &self.open {
            let (_, kept) = self.evaluate(probe);
            assert_eq!(client.passes(&self.lab.listeners), kept, "open {probe:?}\n{}", self.scenario.manifest());
            self.outcomes[2 + usize::from(kept)] += 1;
        }
    }

    /// The exit code of `postern explain`, given the manifests and what only the node knows.
    fn explain(&self, probe: &Probe) -> u8 {
        let manifest = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
        std::fs::write(&manifest, self.scenario.manifest()).unwrap();
        let from = match probe.from {
            From::Pod(pod) => format!("pod:{}/{}", PODS[pod].0, PODS[pod].1),
            From::User(uid) => format!("uid:{uid}"),
        };
        let place = |to: SocketAddr| probe.protocol.map_or(to.ip().to_string(), |_| to.to_string());
        let protocol = probe.protocol.map_or("icmp".into(), |protocol| protocol.to_string().to_lowercase());
        let (to, delivered, file) = (place(probe.dialled), place(probe.delivered), manifest.path().display());
        let mut line = format!(
            "postern explain -f {file} --from {from} --to {to} --delivered-to {delivered} --protocol {protocol}"
        );
        let cluster = node_state().cluster;
        line.extend(cluster.service_ranges.iter().map(|range| format!(" --service-cidr {range}")));
        line.extend(cluster.resolvers.iter().map(|resolver| format!(" --resolver {resolver}")));
        let learnt = self.learnt.iter().filter(|learnt| Some(learnt.0) == probe.tenant());
        line.extend(learnt.map(|(_, name, address)| format!(" --resolved {name}={address}")));
        if probe.tenant().is_some_and(|name| self.scenario.tenant_state(name).members.contains(&probe.delivered.ip())) {
            line += " --within-tenant";
        }
        postern_cli::run(line.split(' '), &mut std::io::sink())
    }

    /// Whether the evaluator allows the connection when it is new, and when it is open.
    fn evaluate(&self, probe: &Probe) -> (bool, bool) {
        let Some(name) = probe.tenant() else { return (true, true) };
        let tenant = self.scenario.tenant_state(name);
        let caller = match probe.from {
            From::Pod(pod) => Caller::pod(name, &tenant.scopes, PODS[pod].1),
            From::User(uid) => Caller::host(name, &tenant.scopes, uid),
        };
        let endpoint = |to: SocketAddr| Endpoint {
            address: Some(to.ip()),
            port: probe.protocol.map(|_| to.port()),
            names: self.learnt.iter().filter(|it| (it.0, it.2) == (name, to.ip())).flat_map(stands_for).collect(),
        };
        let connection = Connection {
            protocol: probe.protocol,
            dialled: endpoint(probe.dialled),
            delivered: endpoint(probe.delivered),
            within_tenant: tenant.members.contains(&probe.delivered.ip()),
        };
        let policies =
            Vec::from_iter(self.scenario.policies.keys().filter_map(|name| self.scenario.policy_state(name)));
        let groups = policies.iter().flat_map(|state| state.groups.clone()).chain(tenant.groups.clone()).collect();
        let pod_labels = match probe.from {
            From::Pod(pod) => tenant.pod(pod_addresses(pod)[0]).unwrap().labels(),
            From::User(_) => None,
        };
        let attempt = Attempt::new(&caller, &connection).with_labels(pod_labels, tenant.namespace_labels.as_ref());
        let cluster = node_state().cluster;
        let layers = Layers::of_policies(&cluster, policies.iter().map(|state| &state.policy).collect());
        let verdict = layers.with_allowlist(tenant.egress.as_deref()).judge(&attempt.with_groups(&groups));
        (verdict.allows(), verdict.keeps())
    }
}
