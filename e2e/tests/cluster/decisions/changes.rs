//! How soon a change reaches both replicas.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use postern_e2e::{Object, Tenant, cluster, eventually};
use serde_json::json;

use super::curl::Curl;
use super::{NETWORK, bridge, grant, replicas, skill_x};

const UNAUTHORIZED: &str = "401 unauthorized";

/// One request for each replica, which each has come to allow.
fn allowed(tenant: &Tenant, token: &str) -> Result<Vec<Curl>> {
    let ask = |(_, replica)| {
        let request = Curl::forwarded(replica, token, &skill_x(tenant));
        request.comes_to_get("200").map(|_| request)
    };
    replicas()?.into_iter().map(ask).collect()
}

/// Each request gets this outcome if it is sent a second from now, or sooner.
fn within_a_second(requests: &[Curl], outcome: &str) -> Result<()> {
    let changed = Instant::now();
    for request in requests {
        loop {
            let (sent, result) = (changed.elapsed(), request.gets(outcome));
            match result {
                Ok(_) => break,
                Err(error) => ensure!(sent < Duration::from_secs(1), "after {sent:?}: {error}"),
            }
        }
    }
    Ok(())
}

#[test]
fn suspending_resuming_and_revoking_a_bridge_each_take_effect_within_a_second() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("suspend")?;
    let bridge = bridge(&tenant, "trusted", json!({}))?;
    let requests = allowed(&tenant, &grant(&tenant, "skills", json!({}))?.1)?;
    for (state, outcome) in
        [("Suspended", "403 forbidden_bridge"), ("Active", "200"), ("Revoked", "403 forbidden_bridge")]
    {
        bridge.patch(json!({"state": state}))?;
        within_a_second(&requests, outcome)?;
    }
    Ok(())
}

#[test]
fn a_revoked_grant_is_refused_within_a_second() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("revoke")?;
    let (grant, token) = grant(&tenant, "skills", json!({}))?;
    let requests = allowed(&tenant, &token)?;
    grant.patch(json!({"revoked": true}))?;
    within_a_second(&requests, UNAUTHORIZED)
}

#[test]
fn a_grant_is_refused_once_it_has_expired_and_honoured_again_if_it_is_extended() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("expire")?;
    let (grant, token) = grant(&tenant, "skills", json!({}))?;
    let requests = allowed(&tenant, &token)?;
    let expiry = Timestamp::from_second(Timestamp::now().as_second() + 3)?;
    grant.patch(json!({"expiresAt": expiry}))?;
    eventually(|| (expiry <= Timestamp::now()).then_some(()).ok_or(anyhow::anyhow!("not yet expired")))?;
    within_a_second(&requests, UNAUTHORIZED)?;
    grant.patch(json!({"expiresAt": expiry + SignedDuration::from_hours(1)}))?;
    within_a_second(&requests, "200")
}

#[test]
fn the_token_of_a_grant_that_was_deleted_and_made_again_is_refused() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("remade")?;
    let (first, old_token) = grant(&tenant, "skills", json!({}))?;
    let old = allowed(&tenant, &old_token)?;
    first.delete()?;
    within_a_second(&old, UNAUTHORIZED)?;
    allowed(&tenant, &grant(&tenant, "skills", json!({}))?.1)?;
    old.iter().try_for_each(|request| request.gets(UNAUTHORIZED).map(drop))
}

#[test]
fn as_installed_the_service_believes_no_clients_headers() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("claims")?;
    let _bridge = bridge(&tenant, "trusted", json!({}))?;
    let (grant, token) = grant(&tenant, "skills", json!({}))?;
    let requests = allowed(&tenant, &token)?;
    for (list, header, value, code) in [
        ("sourceCidrs", "X-Forwarded-For", "203.0.113.7", "forbidden_source"),
        ("sdwanNetworkIds", "X-Sdwan-Network", NETWORK, "forbidden_network"),
        ("nodeInstanceIds", "X-Calling-Instance", "node-1", "forbidden_instance"),
    ] {
        grant.patch(json!({list: [value]}))?;
        requests[0].header(header, value).comes_to_get(&format!("403 {code}"))?;
    }
    Ok(())
}

#[test]
fn a_tunnel_server_is_answered_by_the_clusters_policies() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("check")?;
    let identity = json!({"id": "alice", "scopes": [tenant.principal()]});
    let question = json!({"identity": identity, "transport": "Iroh", "host": "db-primary", "port": 5432});
    let check = Curl::new(&format!("http://{}/v1/forwarding/check", replicas()?[0].1)).set("data", question);
    assert_eq!(check.gets("200")?.json()?["allowed"], true);

    let rules = json!([{"name": "no-databases", "action": "Deny", "target": {"hosts": ["db-*"]}}]);
    let policy = Object::new("ForwardingPolicy", None, &tenant.name);
    policy.apply(tenant.scoped(json!({"default": "Allow", "rules": rules})))?;
    let comes_to_be = |expected| {
        eventually(|| {
            let answer = check.gets("200")?.json()?;
            ensure!(answer == expected, "{answer}");
            Ok(())
        })
    };
    comes_to_be(json!({"allowed": false, "policy": policy.name, "rule": "no-databases"}))?;
    policy.delete()?;
    comes_to_be(json!({"allowed": true, "policy": null, "rule": null}))
}
