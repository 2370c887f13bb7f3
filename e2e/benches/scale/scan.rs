//! What an audited tenant that scans a /16 costs: in writes, and to another tenant's changes and flows.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::unistd::{Uid, setfsuid};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{self, kubectl};
use postern_e2e::postern::metric;
use postern_e2e::{Caller, Server};
use serde_json::{Value, json};

use crate::latency::{Door, Latencies, NODE, milliseconds, percentile};
use crate::tenants::{self, object};
use crate::{CHANGES, footprint};

const QUIET: u32 = 0;
const SCANNER: u32 = 1;
/// It is audited too, and opens a connection to a new address now and then.
const OBSERVED: u32 = 2;
/// All of 10.1.0.0/16 is the outside host.
const FIRST_ADDRESS: u32 = 0x0a01_0000;
/// The scan takes half a minute, since a slower one has more of its addresses recorded than a burst.
const BETWEEN_ROWS: Duration = Duration::from_millis(115);
/// What is left of a scan is reported within this time.
const AFTERMATH: Duration = Duration::from_secs(70);

fn scan() -> Result<()> {
    cluster::enter_network(NODE)?;
    setfsuid(Uid::from_raw(tenants::uid(SCANNER)));
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    for row in 0..256 {
        for column in 0..256 {
            socket.send_to(b".", (Ipv4Addr::from_bits(FIRST_ADDRESS + 256 * row + column), 9))?;
        }
        thread::sleep(BETWEEN_ROWS);
    }
    Ok(())
}

/// How often anyone has tried to write a FlowReport or a FlowLog.
fn writes() -> Result<f64> {
    let metrics = kubectl(&["get", "--raw", "/metrics"])?;
    let count = |resource, verb| metric(&metrics, "apiserver_request_total", &[("resource", resource), ("verb", verb)]);
    Ok(["flowreports", "flowlogs"].iter().flat_map(|it| ["POST", "PUT", "DELETE"].map(|verb| count(it, verb))).sum())
}

/// From a connection to a new address to the FlowLog that has it.
fn time_to_flow(api: &Api, user: &Caller, server: &Server, host: u8) -> Result<f64> {
    let (watch, address) =
        (api.watch(&object("FlowLog", Some(OBSERVED), "postern", json!({})))?, [192, 0, 2, host].into());
    let sent = Instant::now();
    user.reaches(server.at([address]))?;
    let (seen, _) = watch.until(|log| log["spec"]["flows"].to_string().contains(&format!("\"{address}\"")))?;
    Ok(milliseconds(seen - sent))
}

pub fn measure(api: &Api) -> Result<Value> {
    tenants::add(api, QUIET..OBSERVED + 1)?;
    for tenant in [SCANNER, OBSERVED] {
        api.send(Call::patch(&object("TenantEgressRule", Some(tenant), "rule", json!({"mode": "Audit"}))))?;
    }
    let (user, server) = (Caller::on_host(NODE, tenants::uid(OBSERVED))?, Server::outside()?);
    kubectl(&["wait", "tenantegressrules", "--all", "--all-namespaces", "--for=condition=Ready"])?;
    let (mut door, mut hosts) = (Door::of(api, QUIET)?, 1..);
    let mut flows = |heading: &str| {
        let samples = hosts.by_ref().take(8).map(|host| time_to_flow(api, &user, &server, host));
        let samples = samples.collect::<Result<Vec<_>>>()?;
        let [p50, longest] = [50, 100].map(|percent| percentile(samples.iter().copied(), percent));
        println!("another tenant's new flow to its FlowLog, {heading}: p50 {p50:.0} ms, longest {longest:.0} ms");
        anyhow::Ok(json!({"p50Ms": p50, "longestMs": longest}))
    };

    // The first scan is the only thing that is recorded, so all writes are its own.
    let (writes_before, started) = (writes()?, Instant::now());
    thread::spawn(scan).join().expect("the scan panicked")?;
    let seconds = started.elapsed().as_secs_f64();
    thread::sleep(AFTERMATH);
    let log = cluster::get(&["flowlog", "postern", "--namespace", &tenants::name(SCANNER)])?["spec"].take();
    let (writes, kept) = (writes()? - writes_before, log["flows"].as_array().map_or(0, Vec::len));
    println!(
        "65,536 addresses in {seconds:.0} s: {writes} writes, {kept} flows kept, and {} said to be dropped",
        log["dropped"]
    );

    println!("another tenant's rule, alone:");
    let alone = Latencies((0..CHANGES).map(|_| door.change()).collect::<Result<_>>()?).report();
    let flows_alone = flows("alone")?;
    let scanner = thread::spawn(scan);
    let flows_beside = flows("during a scan")?;
    let mut changes = vec![door.change()?];
    while !scanner.is_finished() {
        changes.push(door.change()?);
    }
    scanner.join().expect("the scan panicked")?;
    println!("another tenant's rule, during a scan:");
    Ok(json!({
        "seconds": seconds, "writes": writes, "flowsKept": kept, "dropped": log["dropped"],
        "rule": {"alone": alone, "beside": Latencies(changes).report()},
        "flow": {"alone": flows_alone, "beside": flows_beside}, "memory": footprint::memory()?,
    }))
}
