//! The run on a cluster with rules inside pods. A rule, a policy and a rule for Services keep changing, and pods keep starting.

use std::io::Write;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{NODES, Undo};
use postern_e2e::protocol::{Style, TICK};
use postern_e2e::{Caller, Server, Tenant};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::faults::Fault;
use super::lane::Lane;
use super::stage::rule_spec;
use super::tally::{LEAK, Tally};
use super::{drive, inject_all, show_nodes};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// A caller in a new pod on each of these nodes, which has been seen to reach all of `outside`.
fn callers(tenant: &Tenant, nodes: &[&str], outside: &Server) -> Result<Vec<Caller>> {
    let caller = |node: &&str| {
        let caller = Caller::beside_process(node, &tenant.pod(node, node)?.pid()?)?;
        caller.comes_to_reach(outside.at(UNLISTED)).map(|()| caller)
    };
    nodes.iter().map(caller).collect()
}

pub fn run(seed: u64) -> Result<()> {
    let (api, tally, listed, forbidden) = (Api::connect()?, Tally::default(), Server::outside()?, Server::outside()?);
    let (confined, governed) = (Tenant::new("confined")?, Tenant::new("governed")?);
    let (client, shop) = (Tenant::new("client")?, Tenant::new("shop")?);
    let (mut under_rule, (_object, user)) = (callers(&confined, &NODES, &listed)?, confined.claim_uid("db-1")?);
    under_rule.push(user);
    let (under_policy, clients) = (callers(&governed, &NODES[..2], &listed)?, callers(&client, &NODES[2..], &listed)?);
    let backend = shop.pod("api", "db-1")?;
    let backend_server = Server::start(Caller::beside_process("db-1", &backend.pid()?)?, 0)?;
    let service = backend_server.at(shop.expose(&backend, backend_server.port)?);
    clients.iter().try_for_each(|caller| caller.comes_to_reach(service))?;

    let policy_spec = |doors: u8| {
        governed.scoped(json!({"default": "Deny", "rules": [{"action": "Allow", "target": rule_spec(doors)}]}))
    };
    let by_service = json!({"services": [{"namespace": shop.name, "name": "api"}], "cidrs": null});
    let service_specs = vec![(0b11, by_service), (0, json!({"services": null, "cidrs": ["203.0.113.0/24"]}))];
    let (rule, policy) = (confined.allow("moving", rule_spec(1))?, governed.govern("moving", policy_spec(1))?);
    let service_rule = client.allow("api", json!({"services": service_specs[0].1["services"]}))?;
    let doors = [listed.at(LISTED), listed.at(ALSO_LISTED)].concat();
    let lanes = [
        Lane::new(&rule, (1..16).map(|it| (it, rule_spec(it))).collect(), under_rule.iter().collect(), doors.clone()),
        Lane::new(&policy, (1..16).map(|it| (it, policy_spec(it))).collect(), under_policy.iter().collect(), doors),
        Lane::new(&service_rule, service_specs, clients.iter().collect(), service.into()),
    ];
    let (before, mut flows) = (forbidden.received()?, Vec::new());
    for caller in under_rule.iter().chain(&under_policy).chain(&clients) {
        flows.extend(caller.flows(Style::Reconnecting, forbidden.at(UNLISTED))?);
    }

    let mut random = StdRng::seed_from_u64(seed);
    let outcome = thread::scope(|scope| {
        let _end = Undo(|| {
            tally.end();
            Ok(())
        });
        drive(scope, &lanes, &api, &mut random, &tally);
        let (mut own, api, tally, confined, forbidden) =
            (StdRng::seed_from_u64(random.random()), &api, &tally, &confined, &forbidden);
        scope.spawn(move || tally.repeat(|| start_a_pod(confined, forbidden, api, &mut own, tally)));
        let has_worked = |since: Instant| lanes.iter().try_for_each(|lane| lane.has_worked_since(since));
        inject_all(&Fault::IN_PODS, api, &mut random, tally, &has_worked)
    });
    if outcome.is_err() {
        show_nodes();
    }
    for flow in &flows {
        let tried = flow.progress()?.sent;
        ensure!(tried > 0, "a forbidden connection was never tried");
        tally.count("probes of what is always forbidden", tried);
    }
    if let Err(error) = forbidden.has_heard_nothing_since(before) {
        tally.violation(LEAK, error.to_string());
    }
    writeln!(std::io::stderr(), "chaos with the seed {seed}:\n{tally}")?;
    tally.has_no_violation().and(outcome)
}

/// Its first instruction tries the forbidden server, and it ends once that has refused. The API server may be away.
fn start_a_pod(tenant: &Tenant, forbidden: &Server, api: &Api, random: &mut StdRng, tally: &Tally) -> Result<()> {
    let mut pod =
        tenant.pod_manifest(&format!("new-{}", random.random::<u32>()), NODES[random.random_range(0..NODES.len())]);
    pod["spec"]["containers"][0]["command"] =
        json!(["probe", "connect", forbidden.at(UNLISTED)[random.random_range(0..2)]]);
    let has_ended = |pod: &Value| pod["status"]["phase"] == "Succeeded" || pod["status"]["phase"] == "Failed";
    if api.send(Call::create(&pod)).and_then(|_| api.watch(&pod)?.until(has_ended)).is_ok() {
        tally.count("new pods that tried what is forbidden", 1);
    }
    api.send(Call::delete(&pod)).ok();
    thread::sleep(50 * TICK);
    Ok(())
}
