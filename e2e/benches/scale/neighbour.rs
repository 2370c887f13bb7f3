//! What one tenant at all its limits does to another, which keeps changing a rule and adding a peer.

use std::thread;

use anyhow::Result;
use postern_e2e::Object;
use postern_e2e::api::{Api, Call};
use serde_json::{Value, json};

use crate::latency::{Door, Latencies, percentile};
use crate::peers::{add_one, peer};
use crate::tenants::{self, object};

const QUIET: u32 = 0;
const LOUD: u32 = 1;
/// Of rules, of peers and of grants.
const MAX_OBJECTS: u32 = 1000;
const CIDRS_A_RULE: u32 = 50;
const CHANGES_AT_THE_LIMIT: u32 = 20;
const WRITERS: usize = 4;

/// With a port of its own, which is what costs the kernel most.
fn rule(number: u32, port: u32) -> Value {
    let cidrs = Vec::from_iter((0..CIDRS_A_RULE).map(|n| format!("{}.{}.{}.0/24", 40 + n, number / 256, number % 256)));
    object(
        "TenantEgressRule",
        Some(LOUD),
        &format!("rule-{number}"),
        json!({"cidrs": cidrs, "ports": [{"port": port}]}),
    )
}

fn go_to_the_limits(api: &Api) -> Result<()> {
    let grant =
        json!({"peer": "partner", "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["read"]});
    // It has one rule already. The quiet tenant has one too, and now and then a peer.
    let rules = (1..MAX_OBJECTS).map(|number| rule(number, number));
    let grants = (0..MAX_OBJECTS).map(|n| object("FederationGrant", Some(LOUD), &format!("grant-{n}"), grant.clone()));
    let peers = (0..MAX_OBJECTS).map(|n| peer(LOUD, &format!("peer-{n}")));
    api.send_all(rules.chain(peers).chain(grants).map(|object| Call::create(&object)), WRITERS)?;
    tenants::wait_until_ready("TenantEgressRule", MAX_OBJECTS + 1)?;
    tenants::wait_until_ready("FederationGrant", MAX_OBJECTS)?;

    let watch = api.watch(&rule(1, 1))?;
    (0..CHANGES_AT_THE_LIMIT).try_for_each(|change| {
        let generation = api.send(Call::patch(&rule(1, MAX_OBJECTS + change)))?["metadata"]["generation"].take();
        watch.until(|rule| rule["metadata"]["generation"] == generation && Object::is_ready(rule)).map(drop)
    })
}

/// The quiet tenant's figures, until it is `done` after this many rounds.
fn observe(api: &Api, done: impl Fn(usize) -> bool) -> Result<Value> {
    let (mut door, mut changes, mut peers) = (Door::of(api, QUIET)?, Vec::new(), Vec::new());
    while changes.is_empty() || !done(changes.len()) {
        changes.push(door.change()?);
        peers.push(add_one(api, QUIET)?);
    }
    let [p50, longest] = [50, 100].map(|percent| percentile(peers.iter().copied(), percent));
    let rule = Latencies(changes).report();
    println!("  new peer to Ready    p50 {p50:6.1} ms, longest {longest:.0} ms");
    Ok(json!({"rule": rule, "peer": {"p50Ms": p50, "longestMs": longest}}))
}

pub fn measure(api: &Api) -> Result<Value> {
    tenants::add(api, QUIET..LOUD + 1)?;
    println!("a tenant alone:");
    let alone = observe(api, |rounds| rounds == 50)?;
    println!("while another creates and changes all that it may have:");
    thread::scope(|scope| {
        let loud = scope.spawn(|| go_to_the_limits(api));
        let beside = observe(api, |_| loud.is_finished())?;
        loud.join().expect("the loud tenant panicked").map(|()| json!({"alone": alone, "beside": beside}))
    })
}
