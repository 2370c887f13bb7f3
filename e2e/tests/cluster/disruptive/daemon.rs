//! Rules outlive the node daemon.

use anyhow::Result;
use postern_e2e::postern::{self, Instance};
use postern_e2e::{Server, cluster, dns};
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
