//! Look-ups and withdrawals on a node with 200,000 flows, beside a tenant at every limit who floods the resolver.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::protocol::{DnsRecord, Protocol, Style};
use postern_e2e::{Caller, KeyPair, Object, Pod, Server, Tenant, cluster, dns};
use serde_json::{Value, json};

use crate::latency::{NODE, milliseconds, percentile};
use crate::tenants::{self, WRITERS};

const FLOWS: u32 = 200_000;
const LOUD_FLOWS: u32 = 25_000;
/// Of rules, of peers and of grants.
const MAX_OBJECTS: u32 = 1000;
const LOOKUPS: usize = 2000;
const WITHDRAWALS: usize = 20;
const DOOR: [u8; 4] = [192, 0, 2, 10];

/// The `n`th address of a range that `outside` answers on.
fn address(n: u16) -> IpAddr {
    [10, 1, (n >> 8) as u8, n as u8].into()
}

/// 1,000 rules with 50,000 ranges and names, each rule with a port of its own, 1,000 peers and 1,000 grants.
fn go_to_the_limits(api: &Api, loud: &Tenant) -> Result<Object> {
    let (object, subscriptions) = (loud.object(), json!([{"id": "vpn", "modules": ["wireguard"]}]));
    object.enforce(json!({"uid": loud.uid, "subscriptions": subscriptions}))?;
    let of = |kind, number: u32, spec: Value| Object::new(kind, Some(&loud.name), &format!("n{number}")).manifest(spec);
    let rules = (0..MAX_OBJECTS).map(|number| {
        let cidrs = Vec::from_iter((0..25).map(|n| format!("{}.{}.{}.0/24", 40 + n, number / 256, number % 256)));
        let hosts = Vec::from_iter((0..25).map(|n| format!("*.{n}.{number}.loud.example")));
        let ports = if number == 0 { json!([]) } else { json!([{"port": number}]) };
        of("TenantEgressRule", number, json!({"cidrs": cidrs, "hosts": hosts, "ports": ports}))
    });
    let grant =
        json!({"peer": "partner", "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["read"]});
    let grants = (0..MAX_OBJECTS).map(|number| of("FederationGrant", number, grant.clone()));
    let peers = (0..MAX_OBJECTS).map(|number| of("WireGuardPeer", number, json!({"publicKey": KeyPair::any_public()})));
    api.send_all(rules.chain(peers).chain(grants).map(|object| Call::create(&object)), WRITERS)?;
    // The quiet tenant and the bystander have one each.
    tenants::wait_until_ready("TenantEgressRule", MAX_OBJECTS + 2)?;
    ["WireGuardPeer", "FederationGrant"]
        .into_iter()
        .try_for_each(|kind| tenants::wait_until_ready(kind, MAX_OBJECTS))?;
    Ok(object)
}

/// The callers take turns. `fresh` names have an address that the tenant has not learnt yet.
fn time_lookups(baseline: &Caller, neighbour: &Caller, domain: &str) -> Result<Value> {
    let mut rows = json!({});
    for (row, label) in [("known", "same"), ("fresh", "rotating")] {
        let mut samples = [Vec::new(), Vec::new()];
        for _ in 0..LOOKUPS {
            for (caller, samples) in [baseline, neighbour].into_iter().zip(&mut samples) {
                let reply = caller.query(dns::CLUSTER_DNS, &format!("{label}.{domain}"))?;
                samples.extend(reply.filter(|it| !it.addresses.is_empty()).map(|it| milliseconds(it.elapsed)));
            }
        }
        let lost = samples.each_ref().map(|it| LOOKUPS - it.len());
        let [[plain, plain_longest], [p50, longest]] =
            samples.map(|it| [50, 100].map(|at| percentile(it.iter().copied(), at)));
        println!(
            "  a {row} address: p50 {p50:.2} ms, {:.2} times with no host rule ({plain:.2} ms); longest {longest:.1} ms \
             ({plain_longest:.1} ms); lost {} ({})",
            p50 / plain,
            lost[1],
            lost[0],
        );
        rows[row] = json!({
            "p50Ms": p50, "baselineP50Ms": plain, "ratio": p50 / plain, "longestMs": longest,
            "baselineLongestMs": plain_longest, "lost": lost[1], "baselineLost": lost[0],
        });
    }
    Ok(rows)
}

/// From the write to Ready, at which every pod's flow must have been cut.
fn time_withdrawals(api: &Api, rule: &Object, spec: impl Fn(bool) -> Value, pods: &[Pod]) -> Result<Value> {
    let (server, watch) = (Server::outside()?, api.watch(&rule.manifest(json!({})))?);
    let change = |open: bool| {
        let sent = Instant::now();
        let generation = api.send(Call::patch(&rule.manifest(spec(open))))?["metadata"]["generation"].take();
        let (seen, _) = watch.until(|rule| rule["metadata"]["generation"] == generation)?;
        let (ready, _) = watch.until(Object::is_ready)?;
        anyhow::Ok([seen, ready].map(|time| milliseconds(time - sent)))
    };
    let mut samples = Vec::new();
    for _ in 0..WITHDRAWALS {
        change(true)?;
        let flows = pods.iter().map(|pod| pod.flow(Protocol::Udp, Style::Steady, server.at([DOOR.into()])[0]));
        let flows = flows.collect::<Result<Vec<_>>>()?;
        samples.push(change(false)?);
        let (received, sent) = (server.received()?, flows[0].progress()?.sent);
        while flows[0].progress()?.sent < sent + 5 {
            thread::sleep(postern_e2e::protocol::TICK);
        }
        server.has_heard_nothing_since(received)?;
        flows.iter().try_for_each(|flow| flow.stop())?;
    }
    let watch = percentile(samples.iter().map(|[seen, _]| *seen), 50);
    let [p50, longest] = [50, 100].map(|at| percentile(samples.iter().map(|[_, ready]| *ready), at));
    println!(
        "  a withdrawal to Ready: p50 {p50:.0} ms, {:.0} times its watch event; longest {longest:.0} ms",
        p50 / watch
    );
    Ok(json!({"p50Ms": p50, "longestMs": longest, "watchP50Ms": watch, "ratio": p50 / watch}))
}

/// Looks a known name up, again and again, for as long as the withdrawals take.
fn time_lookups_during(withdrawals: impl FnOnce() -> Result<Value>, asker: &Caller, domain: &str) -> Result<Value> {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let asking = scope.spawn(|| {
            let (mut longest, mut lost) = (0.0_f64, 0);
            while !is_over.load(Ordering::Relaxed) {
                match asker.query(dns::CLUSTER_DNS, &format!("same.{domain}"))? {
                    Some(reply) => longest = longest.max(milliseconds(reply.elapsed)),
                    None => lost += 1,
                }
                thread::sleep(postern_e2e::protocol::TICK);
            }
            anyhow::Ok((longest, lost))
        });
        let row = withdrawals();
        is_over.store(true, Ordering::Relaxed);
        let (mut row, (longest, lost)) = (row?, asking.join().expect("the look-ups panicked")?);
        println!("  a look-up meanwhile: longest {longest:.1} ms; lost {lost}");
        row["lookups"] = json!({"longestMs": longest, "lost": lost});
        Ok(row)
    })
}

pub fn measure(api: &Api) -> Result<Value> {
    let [plain, quiet, loud] = [Tenant::new("plain")?, Tenant::new("quiet")?, Tenant::new("loud")?];
    let pods = cluster::NODES.iter().map(|node| quiet.pod(node, node)).collect::<Result<Vec<_>>>()?;
    let (baseline, flooder, domain) = (plain.pod("web", NODE)?, loud.pod("web", NODE)?, "quiet.example");
    let bystander = Tenant::new("bystander")?;
    let asker = bystander.pod("web", NODE)?;
    bystander.allow("rule", json!({"hosts": [format!("*.{domain}")]}))?;
    let spec = |open: bool| json!({"hosts": [format!("*.{domain}")], "cidr": if open { "192.0.2.0/24" } else { "203.0.113.0/24" }});
    let rule = quiet.allow("rule", spec(false))?;
    let rotating =
        |first: u16, count: u16| DnsRecord { ttl: 0, rotate: true, ..dns::record((first..first + count).map(address)) };
    dns::publish(&format!("same.{domain}"), &dns::record([address(1)]))?;
    let measure = |first: u16| {
        dns::publish(&format!("rotating.{domain}"), &rotating(first, 2 * LOOKUPS as u16))?;
        let lookups = time_lookups(&baseline, &pods[0], domain)?;
        let withdrawal = time_lookups_during(|| time_withdrawals(api, &rule, spec, &pods), &asker, domain)?;
        anyhow::Ok(json!({"lookups": lookups, "withdrawal": withdrawal}))
    };
    println!("a quiet node:");
    let alone = measure(10_000)?;

    let _object = go_to_the_limits(api, &loud)?;
    // The flows must outlast the run, and these settings are the node's own.
    cluster::shell(NODE, "echo 3600 >/proc/sys/net/netfilter/nf_conntrack_udp_timeout")?;
    dns::publish("*.0.0.loud.example", &dns::record([address(2)]))?;
    dns::publish("*.1.0.loud.example", &rotating(20_000, 250))?;
    flooder.query(dns::CLUSTER_DNS, "first.0.0.loud.example")?;
    flooder.spray(address(2), LOUD_FLOWS)?;
    for target in [address(3), "2001:db8::3".parse()?] {
        baseline.spray(target, (FLOWS - LOUD_FLOWS) / 2)?;
    }
    let flows: u32 = cluster::shell(NODE, "cat /proc/sys/net/netfilter/nf_conntrack_count")?.trim().parse()?;
    ensure!(flows >= FLOWS, "the node tracks only {flows} flows");
    cluster::shell(NODE, "echo 1 >/proc/sys/net/netfilter/nf_conntrack_udp_timeout")?;

    println!("with {flows} flows, beside a tenant at every limit who floods the resolver:");
    // One flood piles names on the address that its flows go to, and the other keeps the kernel's elements changing.
    let floods =
        [flooder.flood(dns::CLUSTER_DNS, "0.0.loud.example")?, flooder.flood(dns::CLUSTER_DNS, "1.0.loud.example")?];
    floods[0].reaches_answers(4096)?;
    let (started, before) = (Instant::now(), floods[0].progress()?.answered + floods[1].progress()?.answered);
    cluster::apply(&loud.pod_manifest("newcomer", NODE))?;
    let beside = measure(30_000)?;
    let answers = floods[0].progress()?.answered + floods[1].progress()?.answered - before;
    let rate = answers as f64 / started.elapsed().as_secs_f64();
    println!("  the flood got {rate:.0} answers a second");
    Ok(json!({"alone": alone, "beside": beside, "flows": flows, "floodPerSecond": rate}))
}
