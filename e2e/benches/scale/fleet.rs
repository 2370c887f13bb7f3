//! API writes with 500 more nodes. They have no kernel: each only reports what a real daemon has just reported.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{NODES, Undo, text};
use postern_e2e::postern::{Instance, NAMESPACE, api_writes, metric};
use postern_e2e::{Object, within};
use serde_json::{Value, json};

use crate::latency::{Door, Latencies, NODE};
use crate::tenants::{self, WRITERS};

const SIMULATED: usize = 500;
const JOINS: usize = 15;
const STARTED: &str = "2020-01-01T00:00:00Z";

/// A new count of nodes changes every object's status, which takes 20 ms for each.
#[derive(Clone, Copy, PartialEq)]
pub enum Backlog {
    Awaited,
    /// The writes of one change cannot then be told from the others.
    Left,
}

struct Fleet<'a> {
    api: &'a Api,
    /// Each node's name, and the UID of its daemon's pod.
    nodes: Mutex<Vec<(String, String)>>,
    ended: AtomicBool,
}

/// A Ready Node that has yet to be created, and the UID of its daemon's pod, which has been.
pub fn prepare_node(api: &Api, number: usize, role: Option<&str>) -> Result<(Value, String)> {
    let name = format!("simulated-{number}");
    let mut metadata = json!({"name": name, "labels": {"kubernetes.io/os": "linux"}});
    if let Some(role) = role {
        metadata["labels"]["postern.dev/role"] = json!(role);
    }
    let status = json!({"conditions": [{"type": "Ready", "status": "True"}], "nodeInfo": {"bootID": "boot"}});
    let spec = json!({"podCIDRs": [format!("100.{}.{}.0/24", 64 + number / 256, number % 256)]});
    let node = json!({"apiVersion": "v1", "kind": "Node", "metadata": metadata, "spec": spec, "status": status});
    let pod = json!({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": name, "namespace": NAMESPACE, "labels": {"app.kubernetes.io/component": "node"}},
        "spec": {"nodeName": name},
        "status": {"containerStatuses": [{"name": "node", "state": {"running": {"startedAt": STARTED}}}]},
    });
    let mut whole = pod.clone();
    whole["spec"]["containers"] = json!([{"name": "node", "image": "none"}]);
    api.send(Call::create(&whole))?;
    Ok((node, text(&api.send(Call::patch_status(&pod))?["metadata"]["uid"])?.to_owned()))
}

impl Fleet<'_> {
    fn join(&self, number: usize, role: Option<&str>) -> Result<()> {
        let (node, uid) = prepare_node(self.api, number, role)?;
        // Until the next change it has not reported, so every Ready must be retracted.
        self.nodes.lock().expect("no holder panics").push((text(&node["metadata"]["name"])?.to_owned(), uid));
        self.api.send(Call::create(&node)).map(drop)
    }

    fn follow_a_daemon(&self) -> Result<()> {
        let reports = self.api.watch(&tenants::object("NodeReport", None, NODE, Value::Null))?;
        let mut applied = 0;
        while !self.ended.load(Ordering::Relaxed) {
            let version = |report: &Value| report["spec"]["appliedThrough"].as_i64();
            let Some(version) = reports.arrived()?.iter().filter_map(version).max().filter(|&it| it > applied) else {
                thread::sleep(Duration::from_millis(5));
                continue;
            };
            applied = version;
            let nodes = self.nodes.lock().expect("no holder panics").clone();
            self.api
                .send_all(nodes.iter().map(|(node, pod_uid)| report(node, pod_uid, applied, Value::Null)), WRITERS)?;
        }
        Ok(())
    }
}

pub fn report(node: &str, pod_uid: &str, applied: i64, transit: Value) -> Call {
    let mut spec = json!({"bootId": "boot", "podUid": pod_uid, "startedAt": STARTED, "appliedThrough": applied});
    if !transit.is_null() {
        spec["transit"] = transit;
    }
    Call::apply(&tenants::object("NodeReport", None, node, spec))
        .with_header("impersonate-user", &format!("system:serviceaccount:{NAMESPACE}:postern-node"))
        .with_header("impersonate-extra-authentication.kubernetes.io%2fnode-name", node)
}

/// Waits until every object is Ready on this many nodes.
fn await_backlog(api: &Api, nodes: usize) -> Result<()> {
    for kind in ["Tenant", "TenantEgressRule", "ForwardingPolicy"] {
        within(Duration::from_secs(600), || {
            let all = api.send(Call::list(&json!({"apiVersion": "postern.dev/v1alpha1", "kind": kind})))?;
            let is_done = |it: &Value| Object::is_ready(it) && it["status"]["nodes"]["applied"] == nodes;
            ensure!(all["items"].as_array().is_some_and(|all| all.iter().all(is_done)), "a {kind} is behind");
            Ok(())
        })?;
    }
    Ok(())
}

pub fn measure(api: &Api, tenants: u32, backlog: Backlog) -> Result<Value> {
    let (leader, mut door) = (Instance::leader()?, Door::of(api, tenants - 1)?);
    let status_writes = || {
        let metrics = leader.http_get("/metrics")?;
        let of = |kind| metric(&metrics, "postern_operator_writes_total", &[("kind", kind)]);
        anyhow::Ok(of("Tenant") + of("TenantEgressRule") + of("ForwardingPolicy"))
    };
    let fleet = Fleet { api, nodes: Mutex::default(), ended: AtomicBool::new(false) };
    (0..SIMULATED).try_for_each(|number| fleet.join(number, None))?;
    let nodes = NODES.len() + SIMULATED;
    println!("{nodes} nodes and {tenants} tenants:");

    thread::scope(|scope| {
        let daemons = scope.spawn(|| fleet.follow_a_daemon());
        let end = Undo(|| {
            fleet.ended.store(true, Ordering::Relaxed);
            Ok(())
        });
        door.change()?;
        let mut figures = json!({"tenants": tenants, "nodes": nodes});
        if backlog == Backlog::Awaited {
            await_backlog(api, nodes)?;
            let before = api_writes()?;
            door.change()?;
            let writes = api_writes()? - before;
            println!("  one rule's change: {writes} writes, the user's own among them");
            figures["changeWrites"] = json!(writes);
        }
        println!("  with no node joining:");
        figures["calm"] = Latencies((0..JOINS).map(|_| door.change()).collect::<Result<_>>()?).report();

        let (before, started) = (status_writes()?, Instant::now());
        // A node with a role changes the cluster's Plan.
        for (series, (name, role)) in [("joining", None), ("joiningWithRole", Some("web"))].into_iter().enumerate() {
            println!("  each right after a node has joined with {}:", role.map_or("no role", |_| "a role"));
            let numbers = (SIMULATED + series * JOINS..).take(JOINS);
            let changes = numbers.map(|number| fleet.join(number, role).and_then(|()| door.change()));
            figures[name] = Latencies(changes.collect::<Result<_>>()?).report();
        }
        let rate = (status_writes()? - before) / started.elapsed().as_secs_f64();
        println!("  meanwhile {rate:.0} writes of a status a second");
        figures["statusWritesPerSecond"] = json!(rate);
        drop(end);
        daemons.join().expect("the simulation panicked").map(|()| figures)
    })
}
