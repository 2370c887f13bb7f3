//! What the rules cost in the kernel, each figure beside its baseline from the same run. It needs root, and works in
//! network namespaces that have no way out. The last line is JSON.
#![expect(clippy::unwrap_used, reason = "a benchmark that cannot run must stop")]

mod connections;
#[path = "../../tests/kernel/lab/host.rs"]
#[expect(dead_code, reason = "the tests use more of it")]
mod host;
mod packets;
mod rulesets;

use std::sync::Arc;
use std::time::{Duration, Instant};

use postern_node::flows::{Recorder, Tally};
use postern_node::rules::applied::Update;
use postern_node::rules::enforcer::Enforcer;
use postern_node::rules::nft::Nftables;
use serde_json::{Value, json};

use self::host::Host;
use self::packets::{Path, nanoseconds_per_packet};

const TENANTS: [u32; 3] = [100, 1000, 10_000];
const ROUNDS: usize = 101;
const LOADS: usize = 5;
/// Two hosts with the same rules differ by several per cent.
const HOST_PAIRS: usize = 9;

fn main() {
    let by_tenants = TENANTS.map(measure);
    let [few, many] = by_policy_rules([10, 1000]);
    println!(
        "established flow: {many:.0} ns a packet under 1,000 rules, {few:.0} ns under 10: {:.2} times",
        many / few
    );
    let policy = json!({"rules10Ns": few, "rules1000Ns": many, "ratio": many / few});
    println!(
        "{}",
        json!({"kernel": by_tenants, "policy": policy, "newConnections": new_connections(), "audit": audit()})
    );
}

/// From a pod, on a node with the most tenants.
fn new_connections() -> Value {
    let tenants = TENANTS[TENANTS.len() - 1];
    let nodes =
        [(); LOADS].map(|()| [with_postern(rulesets::with_all_features(tenants)).0, with_nft(rulesets::TRACKING).0]);
    let [postern, tracking] =
        median(nodes.each_ref().map(|pair| connections::per_second(pair.each_ref(), ROUNDS, Duration::ZERO)));
    println!(
        "new connections from a pod: {postern:.0} a second, {:.2} times tracking alone ({tracking:.0})",
        postern / tracking
    );
    json!({"tenants": tenants, "posternPerSecond": postern, "trackingPerSecond": tracking, "ratio": postern / tracking})
}

/// New connections from an audited pod, against the same pod with no audit. At full speed most are past the pod's shares.
/// With a pause between rounds, every one is handed to the daemon.
fn audit() -> Value {
    let node = |is_audited: bool| {
        let host = Host::new();
        let mut enforcer = Enforcer::new(host.run(|| Nftables::open(true).unwrap()));
        assert!(enforcer.apply(rulesets::open_tenant(is_audited)).is_empty());
        let (learning, tally) = (Arc::clone(enforcer.learning()), Arc::new(Tally::default()));
        let recorder = host.run(|| Recorder::start(0, learning, Arc::clone(&tally)).unwrap());
        (host, recorder, tally)
    };
    let paces = [("at full speed", ROUNDS, Duration::ZERO), ("each one recorded", 9, Duration::from_millis(1100))];
    let [full_speed, recorded] = paces.map(|(name, rounds, pause)| {
        let pairs = [(); LOADS].map(|()| [node(true), node(false)]);
        let rates =
            pairs.each_ref().map(|pair| connections::per_second(pair.each_ref().map(|it| &it.0), rounds, pause));
        assert!(
            pairs.iter().all(|[(.., audited), (.., plain)]| audited.next_due().is_some() && plain.next_due().is_none())
        );
        let [audited, plain] = median(rates);
        println!(
            "audited new connections, {name}: {audited:.0} a second, {:.2} times no audit ({plain:.0})",
            audited / plain
        );
        json!({"auditedPerSecond": audited, "plainPerSecond": plain, "ratio": audited / plain})
    });
    json!({"fullSpeed": full_speed, "eachRecorded": recorded})
}

/// Nanoseconds a packet.
fn by_policy_rules(rules: [u32; 2]) -> [f64; 2] {
    let hosts = [(); HOST_PAIRS].map(|()| rules.map(|rules| with_postern(rulesets::postern(100, rules)).0));
    median(hosts.each_ref().map(|pair| nanoseconds_per_packet(pair.each_ref(), rulesets::uid(99), Path::Loopback)))
}

/// By the ratio of each one's first two times.
fn median<const N: usize, const TIMES: usize>(mut samples: [[f64; TIMES]; N]) -> [f64; TIMES] {
    samples.sort_by(|one, other| (one[0] / one[1]).total_cmp(&(other[0] / other[1])));
    samples[N / 2]
}

/// With the seconds that loading took.
fn with_postern(updates: Vec<Update>) -> (Host, f64) {
    let host = Host::new();
    let mut enforcer = Enforcer::new(host.run(|| Nftables::open(true).unwrap()));
    let started = Instant::now();
    let failures = enforcer.apply(updates);
    assert!(failures.is_empty(), "{failures:?}");
    (host, started.elapsed().as_secs_f64())
}

fn with_nft(ruleset: &str) -> (Host, f64) {
    let host = Host::new();
    let started = Instant::now();
    host.nft(ruleset);
    (host, started.elapsed().as_secs_f64())
}

/// With the seconds that the fastest took.
fn load_several(load: impl Fn() -> (Host, f64)) -> ([Host; LOADS], f64) {
    let loads = [(); LOADS].map(|()| load());
    let fastest = loads.iter().map(|(_, seconds)| *seconds).fold(f64::INFINITY, f64::min);
    (loads.map(|(host, _)| host), fastest)
}

fn measure(tenants: u32) -> Value {
    let (hosts, load) = load_several(|| with_postern(rulesets::postern(tenants, 10)));
    let (_, nft_load) = {
        let listed = rulesets::loadable(&hosts[0].nft("list ruleset"));
        load_several(|| with_nft(&listed))
    };
    let jumps = rulesets::one_jump_for_each_uid(tenants);
    let rivals = hosts.map(|postern| [postern, with_nft(rulesets::TRACKING).0, with_nft(&jumps).0]);
    println!("{tenants} tenants: loaded in {load:.3} s, {:.2} times nft -f ({nft_load:.3} s)", load / nft_load);
    let [leaving, loopback] = [(Path::Leaving, "leaving the node"), (Path::Loopback, "over loopback")].map(|(path, name)| {
        let times = rivals.each_ref().map(|hosts| nanoseconds_per_packet(hosts.each_ref(), rulesets::uid(tenants - 1), path));
        let [packet, tracking, jumps] = median(times);
        println!(
            "  {packet:.0} ns a packet {name}, {:.2} times tracking alone ({tracking:.0} ns) and {:.3} times a jump for each \
             UID ({jumps:.0} ns)",
            packet / tracking,
            packet / jumps,
        );
        json!({"posternNs": packet, "trackingNs": tracking, "jumpsNs": jumps, "ratio": packet / tracking})
    });
    json!({
        "tenants": tenants, "packet": loopback, "packetLeaving": leaving,
        "load": {"posternSeconds": load, "nftSeconds": nft_load, "ratio": load / nft_load},
    })
}
