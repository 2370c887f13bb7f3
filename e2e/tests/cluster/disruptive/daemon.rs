//! Rules outlive the node daemon, and the daemon outlives its connections.

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, on_host};
use postern_e2e::postern::{self, Instance};
use postern_e2e::{Object, Server, dns, within};
use serde_json::json;

use super::Restricted;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn killing_and_rolling_the_daemon_lets_nothing_through_and_breaks_no_flow() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Restricted::new("restart", "web-1")?;
    let traffic = scene.start_traffic()?;

    let daemon = Instance::daemon("web-1")?;
    daemon.signal("SIGKILL")?;
    assert_eq!(daemon.wait_for_restart()?, 137);

    postern::system_kubectl(&["rollout", "restart", "daemonsets"])?;
    postern::wait_until_running()?;
    assert_ne!(Instance::daemon("web-1")?.name, daemon.name);

    scene.rule.enforce(json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    scene.pod.reaches(scene.allowed.at(ALSO_LISTED))?;
    traffic.was_undisturbed()
}

#[test]
fn without_daemons_rules_and_learnt_addresses_hold_dns_resolves_and_ready_is_false() -> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, server) = (Restricted::new("absent", "db-1")?, Server::outside()?);
    let name = format!("{}.example", scene.tenant.name);
    dns::publish(&name, &dns::record(ALSO_LISTED))?;
    scene.tenant.allow("name", json!({"hosts": [name]}))?;
    scene.pod.is_refused(server.at(ALSO_LISTED))?;
    for caller in scene.callers() {
        caller.look_up(&name)?;
    }
    let traffic = scene.start_traffic()?;

    let absence = postern::remove_daemons()?;
    for caller in scene.callers() {
        caller.reaches(server.at(ALSO_LISTED))?;
        caller.is_refused(server.at(UNLISTED))?;
        assert_eq!(caller.look_up(&name)?.len(), 2);
    }
    scene.rule.apply(json!({"cidrs": LISTED, "cidr": "203.0.113.0/24"}))?;
    scene.rule.wait_until_not_ready("NodeNotReporting")?;

    drop(absence);
    scene.rule.wait_until_ready()?;
    scene.callers().iter().try_for_each(|caller| caller.reaches(server.at(ALSO_LISTED)))?;
    traffic.was_undisturbed()
}

/// Loses all that arrives for the daemon's present connections to the API server, as a NAT that has forgotten them does.
fn black_hole_api_connections(node: &'static str) -> Result<impl Sized> {
    let sockets = on_host(node, &["ss", "-Htnp", "state", "established", "( dport = :443 or dport = :6443 )"])?;
    let of_daemon = sockets.lines().filter(|line| line.contains("postern-node"));
    let ports = Vec::from_iter(of_daemon.filter_map(|line| line.split_whitespace().nth(2)?.rsplit(':').next()));
    ensure!(!ports.is_empty(), "the daemon has no connection to the API server:\n{sockets}");
    let chain = format!("type filter hook input priority 0; tcp dport {{ {} }} drop;", ports.join(", "));
    on_host(node, &["nft", &format!("table inet black_hole {{ chain in {{ {chain} }}; }}")])?;
    Ok(Undo(move || on_host(node, &["nft", "delete table inet black_hole"]).map(drop)))
}

#[test]
fn both_programs_exit_with_0_on_sigterm() -> Result<()> {
    let _turn = cluster::exclusive();
    let instances = [Instance::leader()?, Instance::daemon("cache-1")?];
    instances.iter().try_for_each(|instance| instance.signal("SIGTERM"))?;
    for instance in instances {
        assert_eq!(instance.wait_for_restart()?, 0, "{}", instance.name);
    }
    Ok(())
}

mod patient {
    use super::*;

    #[test]
    fn a_daemon_notices_that_its_watches_have_died_in_silence() -> Result<()> {
        const NODE: &str = "web-1";
        let _turn = cluster::exclusive();
        let scene = Restricted::new("deaf", NODE)?;
        let _black_hole = black_hole_api_connections(NODE)?;
        scene.rule.apply(json!({"cidrs": ALSO_LISTED}))?;
        scene.user.is_refused(scene.allowed.at(ALSO_LISTED))?;

        // Keep-alives end a dead connection within 15 seconds. A watch's own time-out takes 45 or more.
        within(Duration::from_secs(30), || {
            scene.user.reaches(scene.allowed.at(ALSO_LISTED))?;
            let rule = scene.rule.get()?;
            ensure!(Object::is_ready(&rule), "{}", rule["status"]);
            Ok(())
        })?;
        scene.tenant.pod("new", NODE)?.comes_to_reach(scene.allowed.at(ALSO_LISTED))
    }
}
