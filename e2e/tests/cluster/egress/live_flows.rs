//! What becomes of open connections when the rule that allowed them is withdrawn.

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Caller, Server, Tenant, cluster, eventually};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED, SECOND, UNLISTED};

#[test]
fn withdrawing_a_rule_stops_the_flows_that_it_alone_allowed_and_no_others() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, withdrawn, kept) = (Tenant::new("withdraw")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    let (_object, user) = tenant.claim_uid("web-1")?;
    tenant.allow("kept", json!({"cidrs": ALSO_LISTED}))?;
    let rule = tenant.allow("withdrawn", json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    let (mut doomed, mut spared) = (Vec::new(), Vec::new());
    for caller in [&*pod, &user] {
        doomed.extend(caller.flows(Style::Steady, withdrawn.at(LISTED))?);
        spared.extend(caller.flows(Style::Steady, kept.at(ALSO_LISTED))?);
    }

    rule.enforce(json!({"cidr": "203.0.113.0/24"}))?;
    spared[0].carries_on_for(SECOND)?;
    let before = withdrawn.received()?;
    spared[0].carries_on_for(SECOND)?;
    withdrawn.has_heard_nothing_since(before)?;
    spared.iter().try_for_each(|flow| flow.ends_without_loss())
}

#[test]
fn a_tenants_first_rule_stops_the_flows_that_it_does_not_allow() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, unlisted, listed) = (Tenant::new("first")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "db-1")?;
    pod.comes_to_reach(unlisted.at(UNLISTED))?;
    let _doomed = pod.flows(Style::Steady, unlisted.at(UNLISTED))?;
    let spared = pod.flows(Style::Steady, listed.at(LISTED))?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    spared[0].carries_on_for(SECOND)?;
    let before = unlisted.received()?;
    spared[0].carries_on_for(SECOND)?;
    unlisted.has_heard_nothing_since(before)?;
    spared.iter().try_for_each(|flow| flow.ends_without_loss())
}

#[test]
fn a_server_that_speaks_first_does_not_revive_a_withdrawn_flow() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server, clock) = (Tenant::new("revive")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "cache-1")?;
    let (_object, user) = tenant.claim_uid("cache-1")?;
    let rule = tenant.allow("rule", json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    let clock = pod.flow(Protocol::Tcp, Style::Steady, clock.at(ALSO_LISTED)[0])?;
    let mut flows = pod.flows(Style::Quiet, server.at(LISTED))?;
    flows.extend(user.flows(Style::Quiet, server.at(LISTED))?);
    server.speak()?;
    flows.iter().try_for_each(|flow| flow.reaches_answers(2))?;

    rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
    clock.carries_on_for(SECOND)?;
    server.speak()?;
    clock.carries_on_for(SECOND)?;
    for (index, flow) in flows.iter().enumerate() {
        assert_eq!(flow.progress()?.answered, 2, "flow {index} heard the server after the withdrawal");
    }
    Ok(())
}

#[test]
fn data_queued_on_a_closed_socket_does_not_leave_after_a_withdrawal() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, clock) = (Tenant::new("drain")?, Server::outside()?);
    let pod = tenant.pod("web", "gateway-1")?;
    let (_object, user) = tenant.claim_uid("gateway-1")?;
    let rule = tenant.allow("rule", json!({"cidrs": ([LISTED, ALSO_LISTED].concat())}))?;
    let clock = pod.flow(Protocol::Tcp, Style::Steady, clock.at(ALSO_LISTED)[0])?;
    let abandon = |caller: &Caller, family: usize| {
        let server = Server::outside()?;
        server.pause(true)?;
        let written = caller.abandon(server.at(LISTED)[family])?;
        anyhow::Ok((server, written))
    };

    let mut draining = Vec::new();
    for (caller, family) in [(&*pod, 0), (&*pod, 1), (&user, 0), (&user, 1)] {
        let (server, written) = abandon(caller, family)?;
        server.pause(false)?;
        eventually(|| {
            ensure!(server.received()?.bytes == written, "an allowed socket did not drain");
            Ok(())
        })?;
        draining.push(abandon(caller, family)?);
    }

    rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
    clock.carries_on_for(SECOND)?;
    for (server, written) in draining {
        // What its kernel took in before the withdrawal is all that the server may ever read.
        let sockets = cluster::on_host("outside", &["ss", "-Htn", "sport", &server.port.to_string()])?;
        let arrived: u64 = sockets.split_whitespace().nth(1).unwrap_or("0").parse()?;
        assert!(0 < arrived && arrived < written, "nothing was left to drain: {arrived} of {written} bytes");
        server.pause(false)?;
        clock.carries_on_for(SECOND / 2)?;
        let read = server.received()?.bytes;
        assert!(read <= arrived, "{} more bytes left a closed socket", read - arrived);
    }
    Ok(())
}
