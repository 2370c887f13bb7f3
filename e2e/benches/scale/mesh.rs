//! What a node that joins costs each daemon, when 500 others are its peers in the tunnel between nodes. They exist only in
//! the API, with addresses of the host `outside`, and answer nothing.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{NODES, text};
use postern_e2e::postern::{Instance, metric};
use postern_e2e::{KeyPair, within};
use serde_json::{Value, json};

use crate::latency::{milliseconds, percentile};
use crate::{fleet, footprint, tenants};

const SIMULATED: usize = 500;
const JOINS: usize = 9;
const TENANTS: u32 = 100;
const COUNTERS: [&str; 3] =
    ["postern_node_transit_peer_changes_total", "postern_node_resyncs_total", "postern_node_sweeps_total"];

fn join(api: &Api, number: usize) -> Result<()> {
    // A role has 255 indices.
    let (mut node, pod_uid) = fleet::prepare_node(api, number, Some(["web", "database", "valkey"][number % 3]))?;
    let address = format!("10.2.{}.{}", number / 250, 1 + number % 250);
    node["status"]["addresses"] = json!([{"type": "InternalIP", "address": address}]);
    api.send(Call::create(&node))?;
    let transit = json!({"publicKey": KeyPair::any_public()});
    api.send(fleet::report(text(&node["metadata"]["name"])?, &pod_uid, 0, transit)).map(drop)
}

/// Waits until every daemon has a peer for each other node. Returns each daemon's [`COUNTERS`].
fn await_peers(daemons: &[Instance], simulated: usize) -> Result<Vec<[f64; 3]>> {
    let of_daemon = |daemon: &Instance| {
        within(Duration::from_secs(120), || {
            let metrics = daemon.http_get("/metrics")?;
            let peers = metric(&metrics, "postern_node_transit_peers", &[]);
            ensure!(peers == (simulated + NODES.len() - 1) as f64, "{} has {peers} peers", daemon.node);
            Ok(COUNTERS.map(|name| metric(&metrics, name, &[])))
        })
    };
    daemons.iter().map(of_daemon).collect()
}

pub fn measure(api: &Api) -> Result<Value> {
    ensure!(postern_e2e::cluster::is_cloud()?, "this needs NETWORK=cloud, where every path has the tunnel");
    tenants::add(api, 0..TENANTS)?;
    let daemons = Instance::daemons()?;
    (0..SIMULATED).try_for_each(|number| join(api, number))?;
    let (mut before, mut most, mut times) = (await_peers(&daemons, SIMULATED)?, [0.0_f64; 3], Vec::new());
    for number in SIMULATED..SIMULATED + JOINS {
        let started = Instant::now();
        join(api, number)?;
        let after = await_peers(&daemons, number + 1)?;
        times.push(milliseconds(started.elapsed()));
        for (before, after) in before.iter().zip(&after) {
            most = std::array::from_fn(|counter| most[counter].max(after[counter] - before[counter]));
        }
        before = after;
    }
    let ([peers, resyncs, sweeps], time) = (most, percentile(times, 50));
    println!("{SIMULATED} more nodes. One that joins costs a daemon at most:");
    println!("  {peers} changes of peers (target 1), {resyncs} resyncs (target 0) and {sweeps} sweeps");
    println!("  all four were seen to have it after {time:.0} ms, p50");
    Ok(
        json!({"nodes": SIMULATED, "peerChanges": peers, "resyncs": resyncs, "sweeps": sweeps, "p50Ms": time, "memory": footprint::memory()?}),
    )
}
