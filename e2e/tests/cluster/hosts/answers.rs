//! DNS answers as real zones give them.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use postern_e2e::protocol::{DnsRecord, Outcome, Protocol, Style};
use postern_e2e::{Pod, Server, Tenant, cluster, dns, eventually};
use serde_json::json;

use super::nth_address;
use crate::{LISTED, v6};

/// The chart's default for `dns.graceSeconds`.
const GRACE: Duration = Duration::from_secs(30);

/// A tenant that may reach the names under its zone, and nothing else.
struct Scene {
    pod: Pod,
    server: Server,
    tenant: Tenant,
}

impl Scene {
    fn new(purpose: &str, node: &str) -> Result<Self> {
        let (tenant, server) = (Tenant::new(purpose)?, Server::outside()?);
        let scene = Self { pod: tenant.pod("web", node)?, server, tenant };
        let targets = scene.server.at([nth_address(0), LISTED[0], LISTED[1]]);
        scene.pod.comes_to_reach(targets)?;
        scene.tenant.allow("zone", json!({"hosts": [scene.name("*")]}))?;
        scene.pod.is_refused(targets)?;
        Ok(scene)
    }

    fn name(&self, label: &str) -> String {
        format!("{label}.{}.example", self.tenant.name)
    }

    fn target(&self, label: &str) -> String {
        self.server.named(&self.name(label))
    }
}

#[test]
fn none_of_1000_connections_to_fresh_names_with_ttl_0_is_refused() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("fresh", "db-1")?;
    let (_object, user) = scene.tenant.claim_uid("db-1")?;
    // A few to spare, for queries that a resolver repeats.
    let addresses = (0..1300).map(nth_address);
    dns::publish(&scene.name("*"), &DnsRecord { ttl: 0, rotate: true, ..dns::record(addresses) })?;

    let mut dialled = HashSet::new();
    for n in 0..1200 {
        let caller = if n < 1000 { &*scene.pod } else { &user };
        dialled.insert(caller.expect(Outcome::Connected, Protocol::Tcp, scene.target(&format!("n{n}")))?.address);
    }
    assert_eq!(dialled.len(), 1200, "some connection rode on an earlier look-up");
    Ok(())
}

#[test]
fn rotating_addresses_refuse_no_new_connection_and_cut_no_old_one() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("rotate", "cache-1")?;
    let addresses = (0..20).flat_map(|n| [nth_address(n), v6(0x1000 + n)]);
    dns::publish(&scene.name("www"), &DnsRecord { ttl: 5, rotate: true, ..dns::record(addresses) })?;

    let mut flows = Vec::new();
    for _ in 0..20 {
        for address in scene.pod.look_up(&format!("{}.", scene.name("www")))? {
            flows.push(scene.pod.flow(Protocol::Tcp, Style::Quiet, scene.server.at([address])[0])?);
        }
    }
    assert_eq!(flows.len(), 40);
    scene.server.speak()?;
    flows.iter().try_for_each(|flow| flow.reaches_answers(2))
}

#[test]
fn an_address_closes_after_its_ttl_and_the_grace_period_and_a_live_connection_outlasts_it() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("expiry", "gateway-1")?;
    dns::publish(&scene.name("www"), &DnsRecord { ttl: 5, ..dns::record(LISTED) })?;
    let asked = Instant::now();
    scene.pod.look_up(&format!("{}.", scene.name("www")))?;
    let flows = scene.pod.flows(Style::Steady, scene.server.at(LISTED))?;

    eventually(|| scene.pod.is_refused(scene.server.at(LISTED)))?;
    assert!(asked.elapsed() >= Duration::from_secs(5) + GRACE, "closed after only {:?}", asked.elapsed());

    // A change to the tenant's rules makes Postern judge its live flows again.
    scene.tenant.allow("zone", json!({"hosts": [scene.name("*")], "cidr": "203.0.113.0/24"}))?;
    scene.tenant.allow("zone", json!({"hosts": [scene.name("*")]}))?;
    flows[0].carries_on_for(Duration::from_secs(1))?;
    flows.iter().try_for_each(|flow| flow.ends_without_loss())
}

#[test]
fn an_answer_that_needs_tcp_is_learnt_in_full() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("tcp", "web-1")?;
    let (_object, user) = scene.tenant.claim_uid("db-1")?;
    // 400 records take several TCP segments.
    dns::publish(&scene.name("big"), &DnsRecord { tcp_only: true, ..dns::record((0..400).map(nth_address)) })?;

    for caller in [&*scene.pod, &user] {
        let found = caller.look_up(&format!("{}.", scene.name("big")))?;
        assert_eq!(found.len(), 400);
        caller.reaches(found.into_iter().flat_map(|address| scene.server.at([address])))?;
    }
    Ok(())
}

#[test]
fn aliases_are_followed_out_of_the_allowed_zone() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("alias", "db-1")?;
    let (edge, origin) =
        (format!("{}.edge.example", scene.tenant.name), format!("{}.origin.example", scene.tenant.name));
    dns::publish(&scene.name("www"), &DnsRecord { cname: Some(edge.clone()), ..dns::record([]) })?;
    dns::publish(&edge, &DnsRecord { cname: Some(origin.clone()), ..dns::record([]) })?;
    dns::publish(&origin, &dns::record(LISTED))?;

    scene.pod.is_refused([scene.server.named(&origin)])?;
    scene.pod.reaches([scene.target("www")])?;
    scene.pod.reaches(scene.server.at(LISTED))
}

#[test]
fn a_resolver_that_fails_once_costs_no_connection() -> Result<()> {
    let _turn = cluster::shared();
    let scene = Scene::new("servfail", "cache-1")?;
    dns::publish(&scene.name("www"), &dns::record([LISTED[0]]))?;
    scene.pod.reaches([scene.target("www")])?;
    let flows = scene.pod.flows(Style::Steady, scene.server.at([LISTED[0]]))?;

    dns::publish(&scene.name("www"), &DnsRecord { fail: true, ..dns::record([]) })?;
    let failure = scene.pod.look_up(&format!("{}.", scene.name("www")));
    assert!(failure.is_err(), "the resolver did not fail: {failure:?}");
    scene.pod.reaches(scene.server.at([LISTED[0]]))?;

    dns::publish(&scene.name("www"), &dns::record([nth_address(0)]))?;
    scene.pod.reaches([scene.target("www")])?;
    flows.iter().try_for_each(|flow| flow.ends_without_loss())
}
