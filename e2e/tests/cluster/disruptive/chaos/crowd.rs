//! Peers that come and go, and the addresses that they are given.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::protocol::TICK;
use postern_e2e::{KeyPair, Object, Tenant};
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::lane::{ready_everywhere, write};
use super::tally::{ADDRESS_CLASH, Tally};

const NAMES: u32 = 8;

pub struct Crowd<'a> {
    tenant: &'a Tenant,
    /// By each peer's UID.
    addresses: Mutex<BTreeMap<String, [Value; 2]>>,
    worked: Mutex<Option<Instant>>,
}

impl<'a> Crowd<'a> {
    pub fn new(tenant: &'a Tenant) -> Self {
        Self { tenant, addresses: Mutex::default(), worked: Mutex::default() }
    }

    pub fn has_worked_since(&self, since: Instant) -> Result<()> {
        ensure!(*self.worked.lock().expect("no holder panics") >= Some(since), "no new peer has become Ready");
        Ok(())
    }

    /// Replaces one peer by a new one of the same name, and looks at the addresses of all.
    pub fn change(&self, api: &Api, random: &mut StdRng, tally: &Tally) -> Result<()> {
        let name = format!("passer-by-{}", random.random_range(0..NAMES));
        let peer = Object::new("WireGuardPeer", Some(&self.tenant.name), &name);
        let peer = peer.manifest(json!({"publicKey": KeyPair::any_public()}));
        // It may not exist. If it stays, the creation fails.
        api.send(Call::delete(&peer)).ok();
        let Some(written) = write(api, Call::create(&peer), tally) else { return Ok(()) };
        if ready_everywhere(api, &written)?.is_some() {
            *self.worked.lock().expect("no holder panics") = Some(Instant::now());
        }
        if let Ok(list) = api.send(Call::list(&peer)) {
            self.check(list["items"].as_array().map_or(&[], Vec::as_slice), tally);
        }
        thread::sleep(10 * TICK);
        Ok(())
    }

    fn check(&self, peers: &[Value], tally: &Tally) {
        let (mut known, mut taken) = (self.addresses.lock().expect("no holder panics"), Vec::new());
        for peer in peers.iter().filter(|peer| peer["status"]["address"].is_string()) {
            let addresses = ["address", "addressV4"].map(|field| peer["status"][field].clone());
            let first = known.entry(peer["metadata"]["uid"].to_string()).or_insert_with(|| {
                tally.count("peers that were given addresses", 1);
                addresses.clone()
            });
            if *first != addresses || addresses.iter().any(|address| taken.contains(address)) {
                tally.violation(ADDRESS_CLASH, format!("{peer} had {first:?}, and others have {taken:?}"));
            }
            taken.extend(addresses);
        }
    }
}
