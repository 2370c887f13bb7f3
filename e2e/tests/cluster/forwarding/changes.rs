//! What a change of policy does to open connections.

use anyhow::Result;
use postern_e2e::protocol::Style;
use postern_e2e::{Server, Tenant, cluster};
use serde_json::{Value, json};

use crate::{LISTED, SECOND, UNLISTED};

fn only_listed(existing_connections: &str) -> Value {
    let rule = json!({"name": "listed", "action": "Allow", "target": {"cidrs": LISTED}});
    json!({"default": "Deny", "existingConnections": existing_connections, "rules": [rule]})
}

#[test]
fn keep_applies_a_change_from_the_next_connection_on() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("keep")?, Server::outside()?);
    let pod = tenant.pod("web", "db-1")?;
    let (_object, user) = tenant.claim_uid("db-1")?;
    pod.comes_to_reach(server.at(UNLISTED))?;
    let mut flows = pod.flows(Style::Steady, server.at(UNLISTED))?;
    let policy = tenant.govern("keep", json!({"default": "Allow"}))?;
    flows.extend(user.flows(Style::Steady, server.at(UNLISTED))?);

    policy.enforce(tenant.scoped(only_listed("Keep")))?;
    pod.is_refused(server.at(UNLISTED))?;
    user.is_refused(server.at(UNLISTED))?;
    flows[0].carries_on_for(2 * SECOND)?;
    flows.iter().try_for_each(|flow| flow.ends_without_loss())
}

#[test]
fn cut_stops_the_open_connections_that_a_change_denies_and_no_others() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, denied, allowed) = (Tenant::new("cut")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "cache-1")?;
    let (_object, user) = tenant.claim_uid("cache-1")?;
    let policy = tenant.govern("cut", json!({"default": "Allow", "existingConnections": "Cut"}))?;
    let (mut doomed, mut spared) = (Vec::new(), Vec::new());
    for caller in [&*pod, &user] {
        doomed.extend(caller.flows(Style::Steady, denied.at(UNLISTED))?);
        spared.extend(caller.flows(Style::Steady, allowed.at(LISTED))?);
    }

    policy.enforce(tenant.scoped(only_listed("Cut")))?;
    spared[0].carries_on_for(SECOND)?;
    let before = denied.received()?;
    spared[0].carries_on_for(SECOND)?;
    denied.has_heard_nothing_since(before)?;
    spared.iter().try_for_each(|flow| flow.ends_without_loss())
}
