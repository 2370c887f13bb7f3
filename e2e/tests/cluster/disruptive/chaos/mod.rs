//! Faults at random, while rules, peers and bridges change, a tenant tries to cheat, and probes run without pause.
//!
//! `CHAOS_FAULTS` says how many (default: one of each kind), and `CHAOS_SEED` fixes the faults and the changes. How
//! they interleave is left to the machine.

mod crowd;
mod faults;
mod hostile;
mod lane;
mod pods;
mod stage;
mod tally;

use std::io::Write;
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use postern_e2e::api::Api;
use postern_e2e::cluster::{self, NODES, Undo, on_host};
use postern_e2e::postern::Instance;
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Caller, Flow, Object, Server, eventually};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::crowd::Crowd;
use self::faults::Fault;
use self::hostile::Hostile;
use self::lane::Lane;
use self::stage::Stage;
use self::tally::Tally;
use crate::LISTED;

const CONVERGENCE: Duration = Duration::from_secs(10);

fn setting(name: &str, default: u64) -> Result<u64> {
    std::env::var(name).map_or(Ok(default), |text| text.parse().with_context(|| format!("{name} is a number")))
}

#[test]
fn under_faults_nothing_forbidden_passes_no_ready_lies_and_all_converges() -> Result<()> {
    let _turn = cluster::exclusive();
    let seed = setting("CHAOS_SEED", 1)?;
    if cluster::has_rules_in_pods() {
        return pods::run(seed);
    }
    let (api, stage, tally) = (Api::connect()?, Stage::new()?, Tally::default());
    let hostile = Hostile::new(stage.closed_to_strangers())?;
    let (forbidden, lanes, crowd) = (stage.try_the_forbidden()?, stage.lanes(), Crowd::new(&stage.estate.tenant));

    let mut random = StdRng::seed_from_u64(seed);
    let outcome = thread::scope(|scope| {
        let _end = Undo(|| {
            tally.end();
            Ok(())
        });
        let (api, tally, crowd) = (&api, &tally, &crowd);
        drive(scope, &lanes, api, &mut random, tally);
        let mut own = StdRng::seed_from_u64(random.random());
        scope.spawn(move || tally.repeat(|| crowd.change(api, &mut own, tally)));
        let (hostile, mut own) = (&hostile, StdRng::seed_from_u64(random.random()));
        scope.spawn(move || tally.repeat(|| hostile.act(api, &mut own, tally)));

        let has_worked = |since: Instant| {
            lanes.iter().try_for_each(|lane| lane.has_worked_since(since))?;
            crowd.has_worked_since(since)
        };
        inject_all(&Fault::ALL, api, &mut random, tally, &has_worked)
    });
    if outcome.is_err() {
        show_nodes();
    }
    let held = forbidden.all_failed(&tally);
    hostile.has_failed(&tally);
    writeln!(std::io::stderr(), "chaos with the seed {seed}:\n{tally}")?;
    tally.has_no_violation().and(outcome).and(held)
}

/// Has each lane changed and probed until the run ends.
fn drive<'s>(scope: &'s Scope<'s, '_>, lanes: &'s [Lane<'_>], api: &'s Api, random: &mut StdRng, tally: &'s Tally) {
    for lane in lanes {
        let mut random = StdRng::seed_from_u64(random.random());
        scope.spawn(move || tally.repeat(|| lane.change(api, &mut random, tally)));
        scope.spawn(move || tally.repeat(|| lane.probe(tally)));
    }
}

/// `has_worked` tells whether all has been seen to work since a time.
fn inject_all(
    kinds: &[(Fault, u32)],
    api: &Api,
    random: &mut StdRng,
    tally: &Tally,
    has_worked: &dyn Fn(Instant) -> Result<()>,
) -> Result<()> {
    let (root, outside) = (Caller::on_host("cache-1", 0)?, Server::outside()?);
    let clock = root.flow(Protocol::Udp, Style::Steady, outside.at(LISTED)[0])?;
    converges(Instant::now(), has_worked)?;
    for round in Fault::rounds(kinds, setting("CHAOS_FAULTS", kinds.len() as u64)? as usize, random) {
        let ended = inject(&round, api, &clock, random, tally)?;
        let (took, last) = converges(ended, has_worked)?;
        writeln!(std::io::stderr(), "chaos: converged {took:.1?} after {round:?}")?;
        ensure!(took <= CONVERGENCE, "converging took {took:?}; the last to lag: {last}");
    }
    Ok(())
}

/// Later tests replace the daemons, and their logs with them.
fn show_nodes() {
    for node in NODES {
        let log = Instance::daemon(node).and_then(|daemon| daemon.log()).unwrap_or_else(|error| error.to_string());
        let lines = Vec::from_iter(log.lines().filter(|line| !line.contains("connection denied")));
        let network = on_host(node, &["sh", "-c", "ip -brief address; ip route; ip -6 route; ip -6 neighbour"]);
        let (last, network) = (&lines[lines.len().saturating_sub(30)..], network.unwrap_or_else(|it| it.to_string()));
        println!("{node}:\n{}\n{network}", last.join("\n"));
    }
}

/// Returns when the last fault ended.
fn inject(round: &[Fault], api: &Api, clock: &Flow<'_>, random: &mut StdRng, tally: &Tally) -> Result<Instant> {
    let mut ended = Instant::now();
    for fault in round {
        clock.carries_on_for(Duration::from_millis(random.random_range(0..800)))?;
        ended = fault.inject(api, clock, random).with_context(|| format!("injecting {fault:?}"))?;
        tally.count(format!("faults: {fault:?}"), 1);
        tally.count("faults", 1);
        println!("{} {fault:?} has ended", jiff::Timestamp::now());
        tally.has_no_violation()?;
    }
    Ok(ended)
}

/// How long after `since` every lane has had a change become Ready and seen its traffic flow, with all Tenants Ready.
/// With what was awaited last.
fn converges(since: Instant, has_worked: &dyn Fn(Instant) -> Result<()>) -> Result<(Duration, String)> {
    let mut last = String::new();
    let check = || {
        has_worked(since)?;
        let tenants = cluster::list(&["tenants.postern.dev"])?;
        ensure!(tenants.iter().all(Object::is_ready), "a Tenant is not Ready: {tenants:?}");
        Ok(since.elapsed())
    };
    let took = eventually(|| check().inspect_err(|error| last = error.to_string()))?;
    Ok((took, last))
}
