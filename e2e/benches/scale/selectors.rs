//! What 5,000 pods and 500 rules with selectors cost. The pods exist only in the API, apart from one for each tenant
//! with such rules, which makes the measured node render them all.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use postern_e2e::api::{Api, Call};
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Caller, Server, cluster, eventually};
use serde_json::{Value, json};

use crate::latency::{Door, Latencies, NODE, milliseconds, percentile};
use crate::tenants::{self, WRITERS, object};
use crate::{CHANGES, footprint};

const TENANTS: u32 = 100;
const PODS: u32 = 5000;
const SELECTING_TENANTS: u32 = 10;
const SELECTORS: u32 = 500;
const CHURN_PAUSE: Duration = Duration::from_millis(50);
const LABEL_CHANGES: usize = 100;

fn pod(tenant: u32, name: &str, node: &str, app: u32) -> Value {
    json!({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": name, "namespace": tenants::name(tenant), "labels": {"app": format!("app-{app}"), "tier": "any"}},
        "spec": {
            "nodeName": node, "automountServiceAccountToken": false,
            "containers": [{"name": "probe", "image": "postern-probe:dev", "imagePullPolicy": "Never"}],
        },
    })
}

fn simulated(number: u32, app: u32) -> Value {
    pod(number % TENANTS, &format!("pod-{number}"), "nowhere", app % SELECTORS)
}

/// Each has a selector of its own for its callers, and one for ten pods. One of each tenant's names all pods instead.
fn rule(number: u32) -> Value {
    let own = json!({"matchLabels": {"app": format!("app-{number}")}});
    let peers = if number < SELECTING_TENANTS { json!({"matchLabels": {"tier": "any"}}) } else { own.clone() };
    let spec = json!({
        "podSelector": own, "pods": [{"namespaceSelector": {}, "podSelector": peers}], "cidr": format!("198.51.100.{}", 1 + number / SELECTING_TENANTS),
    });
    object("TenantEgressRule", Some(number % SELECTING_TENANTS), &format!("selecting-{number}"), spec)
}

fn populate(api: &Api) -> Result<()> {
    let account = |it| json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": tenants::name(it)}});
    api.send_all((0..TENANTS).map(|tenant| Call::create(&account(tenant))), WRITERS)?;
    api.send_all((0..SELECTING_TENANTS).map(|tenant| Call::create(&pod(tenant, "real", NODE, tenant))), WRITERS)?;
    api.send_all((0..PODS).map(|number| Call::create(&simulated(number, number))), WRITERS)?;
    let with_addresses = (0..PODS).map(|number| {
        let (mut pod, ipv4) = (simulated(number, number), Ipv4Addr::from_bits(0x0ac8_0000 + number));
        pod["status"] = json!({"phase": "Running", "podIP": ipv4, "podIPs": [{"ip": ipv4}, {"ip": format!("fd00:200::{:x}", number + 1)}]});
        Call::patch_status(&pod)
    });
    api.send_all(with_addresses, WRITERS)?;
    cluster::kubectl(&[
        "wait",
        "pods",
        "--all-namespaces",
        "--field-selector=metadata.name=real",
        "--for=condition=Ready",
        "--timeout=120s",
    ])?;
    api.send_all((0..SELECTORS).map(|number| Call::create(&rule(number))), WRITERS)?;
    tenants::wait_until_ready("TenantEgressRule", TENANTS + SELECTORS)
}

fn changes(api: &Api, tenant: u32, heading: &str) -> Result<Value> {
    println!("{heading}:");
    let mut door = Door::of(api, tenant)?;
    Ok(Latencies((0..CHANGES).map(|_| door.change()).collect::<Result<_>>()?).report())
}

/// From a write of a pod's labels to the changed verdict on its next connection.
fn relabelling(api: &Api) -> Result<Value> {
    let (caller, server) = (Caller::in_pod(&tenants::name(0), "real")?, Server::outside()?);
    let [target] = server.at([[198, 51, 100, 1].into()]);
    eventually(|| caller.reaches([target]))?;
    let mut samples = Vec::new();
    for (app, outcome) in [(SELECTORS, Outcome::Refused), (0, Outcome::Connected)].iter().cycle().take(LABEL_CHANGES) {
        let mut relabelled = pod(0, "real", NODE, *app);
        relabelled["spec"] = json!({});
        let sent = Instant::now();
        api.send(Call::patch(&relabelled))?;
        while caller.attempt(Protocol::Tcp, target)?.outcome != *outcome {
            anyhow::ensure!(sent.elapsed() < Duration::from_secs(60), "the verdict has not changed");
        }
        samples.push(milliseconds(sent.elapsed()));
    }
    let [p50, longest] = [50, 100].map(|percent| percentile(samples.iter().copied(), percent));
    println!("a pod's label to its verdict: p50 {p50:.1} ms, longest {longest:.0} ms");
    Ok(json!({"p50Ms": p50, "longestMs": longest}))
}

pub fn measure(api: &Api) -> Result<Value> {
    tenants::add(api, 0..TENANTS)?;
    let plain = TENANTS - 1;
    let before = changes(api, plain, "with no pods and no selectors")?;
    populate(api)?;
    let beside = changes(api, plain, &format!("with {PODS} pods and {SELECTORS} selectors, another tenant's rule"))?;
    let among = changes(api, 0, &format!("a rule of a tenant that has {} of them", SELECTORS / SELECTING_TENANTS))?;
    let relabelling = relabelling(api)?;

    let is_done = AtomicBool::new(false);
    let churning = thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for number in (0..PODS).cycle().take_while(|_| !is_done.load(Ordering::Relaxed)) {
                // It leaves the group of all pods, or comes back, and moves from one small group to another.
                let mut moved = simulated(number / 2, number);
                moved["metadata"]["labels"]["tier"] = json!(if number % 2 == 0 { "none" } else { "any" });
                moved["spec"] = json!({});
                api.send(Call::patch(&moved))?;
                thread::sleep(CHURN_PAUSE);
            }
            anyhow::Ok(())
        });
        let figures = changes(api, plain, "another tenant's rule, while up to 20 pods a second change groups");
        is_done.store(true, Ordering::Relaxed);
        churn.join().expect("the churn panicked").and(figures)
    })?;
    Ok(json!({
        "pods": PODS, "selectors": SELECTORS, "before": before, "beside": beside, "among": among, "churning": churning,
        "relabelling": relabelling, "memory": footprint::memory()?,
    }))
}
