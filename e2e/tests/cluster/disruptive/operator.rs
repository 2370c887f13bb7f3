//! Loss of the operator's leader, or of the API server.

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo};
use postern_e2e::eventually;
use postern_e2e::postern::{self, Instance};
use postern_e2e::protocol::Style;
use serde_json::json;

use super::Restricted;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn the_other_operator_takes_over_from_a_leader_that_hangs() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Restricted::new("failover", "web-1")?;
    let traffic = scene.start_traffic()?;
    let leader = Instance::leader()?;

    // A leader that was killed could come back under its own name before its lease ran out.
    let recovery = Undo(|| leader.signal("SIGCONT").and_then(|()| postern::wait_until_running()));
    leader.signal("SIGSTOP")?;
    scene.rule.enforce(json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    scene.pod.reaches(scene.allowed.at(ALSO_LISTED))?;
    assert_ne!(Instance::leader()?.name, leader.name);

    drop(recovery);
    scene.rule.enforce(json!({"cidrs": LISTED}))?;
    scene.pod.is_refused(scene.allowed.at(ALSO_LISTED))?;
    traffic.was_undisturbed()
}

#[test]
fn rules_hold_while_the_api_server_is_away_even_if_the_daemon_restarts_meanwhile() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Restricted::new("outage", "db-1")?;
    let daemon = Instance::daemon("db-1")?;
    // The pod's session runs through the API server and ends with it, so this test follows the host's user.
    let before = scene.forbidden.received()?;
    let allowed = scene.user.flows(Style::Steady, scene.allowed.at(LISTED))?;
    scene.user.flows(Style::Reconnecting, scene.forbidden.at(UNLISTED))?;

    let outage = cluster::stop_service("control-plane", "kube-apiserver")?;
    let daemon_pid = || cluster::on_host("db-1", &["busybox", "pidof", "postern-node"]);
    let old_pid = daemon_pid()?;
    daemon.signal("SIGKILL")?;
    eventually(|| {
        ensure!(daemon_pid()? != old_pid, "the daemon has not restarted");
        Ok(())
    })?;
    allowed[0].carries_on_for(Duration::from_secs(2))?;

    drop(outage);
    eventually(|| cluster::kubectl(&["get", "--raw", "/readyz"]))?;
    scene.rule.enforce(json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    scene.user.reaches(scene.allowed.at(ALSO_LISTED))?;
    allowed.iter().try_for_each(|flow| flow.ends_without_loss())?;
    scene.forbidden.has_heard_nothing_since(before)?;
    postern::wait_until_running()
}
