//! From the creation of one more peer to its Ready, on a gateway with few peers and on one with many.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use postern_e2e::api::{Api, Call};
use postern_e2e::{KeyPair, Object};
use serde_json::{Value, json};

use crate::latency::{milliseconds, percentile};
use crate::tenants::{self, WRITERS};

const PEERS_A_TENANT: u32 = 10;
const TENANTS: u32 = 500;
const ADDITIONS: usize = 41;

pub fn peer(tenant: u32, name: &str) -> Value {
    tenants::object("WireGuardPeer", Some(tenant), name, json!({"publicKey": KeyPair::any_public()}))
}

/// In milliseconds. The peer is deleted again.
pub fn add_one(api: &Api, tenant: u32) -> Result<f64> {
    let peer = peer(tenant, &format!("added-{}", rand::random::<u32>()));
    let (watch, plan) = (
        api.watch(&peer)?,
        api.watch(&tenants::object("Plan", None, &format!("tenant.{}", tenants::name(tenant)), json!({})))?,
    );
    plan.until(|_| true)?;
    let sent = Instant::now();
    api.send(Call::create(&peer))?;
    let (ready, _) = watch.until(Object::is_ready)?;
    plan.arrived()?;
    api.send(Call::delete(&peer))?;
    plan.until(|_| true)?;
    Ok(milliseconds(ready - sent))
}

fn with_tenants(api: &Api, added: Range<u32>) -> Result<f64> {
    tenants::add(api, added.clone())?;
    let peers = added.clone().flat_map(|tenant| (0..PEERS_A_TENANT).map(move |n| peer(tenant, &format!("peer-{n}"))));
    api.send_all(peers.map(|peer| Call::create(&peer)), WRITERS)?;
    tenants::wait_until_ready("WireGuardPeer", added.end * PEERS_A_TENANT)?;
    Ok(percentile((0..ADDITIONS).map(|_| add_one(api, 0)).collect::<Result<Vec<_>>>()?, 50))
}

pub fn measure(api: &Api) -> Result<Value> {
    let (few, many, peers) = (with_tenants(api, 0..1)?, with_tenants(api, 1..TENANTS)?, TENANTS * PEERS_A_TENANT);
    println!(
        "adding a peer to {peers}: {many:.1} ms, {:.2} times adding one to {PEERS_A_TENANT} ({few:.1} ms)",
        many / few
    );
    Ok(json!({"peers": peers, "fewMs": few, "manyMs": many, "ratio": many / few}))
}
