//! Denials in metrics and logs, and dead rules in status.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use postern_e2e::postern::{Instance, metric};
use postern_e2e::{Server, Tenant, cluster, eventually};
use serde_json::{Value, json};

use crate::{LISTED, UNLISTED};

fn denials(daemon: &Instance, tenant: &Tenant, policy: &str, mode: &str) -> Result<f64> {
    let labels = [("tenant", tenant.name.as_str()), ("policy", policy), ("mode", mode)];
    Ok(metric(&daemon.http_get("/metrics")?, "postern_denials_total", &labels))
}

fn wait_for_denials(daemon: &Instance, tenant: &Tenant, policy: &str, mode: &str, expected: f64) -> Result<()> {
    eventually(|| {
        let count = denials(daemon, tenant, policy, mode)?;
        ensure!(count == expected, "{count} denials by {policy:?} in mode {mode}, not {expected}");
        Ok(())
    })
}

/// The fields of the log lines about the tenant's denials at one destination.
fn log_lines(daemon: &Instance, tenant: &Tenant, destination: SocketAddr) -> Result<Vec<Value>> {
    let log = daemon.log()?;
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let has = |line: &Value, field: &str, part: &str| line[field].as_str().is_some_and(|text| text.contains(part));
    Ok(lines
        .filter(|line| line["message"] == "connection denied")
        .filter(|line| has(line, "caller", &tenant.name) && has(line, "destination", &destination.to_string()))
        .collect())
}

/// Repeats a denied connection until it is logged, since earlier denials may have used up the rate limit.
fn logged(daemon: &Instance, tenant: &Tenant, target: SocketAddr, connect: impl Fn() -> Result<()>) -> Result<Value> {
    eventually(|| {
        connect()?;
        log_lines(daemon, tenant, target)?.pop().with_context(|| format!("no log line about {target}"))
    })
}

#[test]
fn denials_are_counted_by_tenant_and_policy_and_logged_with_the_deciding_rule() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server, daemon) = (Tenant::new("denials")?, Server::outside()?, Instance::daemon("web-1")?);
    let pod = tenant.pod("web", "web-1")?;
    let (by_policy, by_allowlist) = (server.at(LISTED), server.at(UNLISTED));
    pod.comes_to_reach([by_policy, by_allowlist].concat())?;
    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let rule = json!({"name": "no-listed", "action": "Deny", "target": {"cidrs": LISTED}});
    let policy = tenant.govern("deny", json!({"default": "Allow", "rules": [rule]}))?;

    pod.is_refused([by_policy, by_policy, by_allowlist].concat())?;
    wait_for_denials(&daemon, &tenant, &policy.name, "enforce", 4.0)?;
    wait_for_denials(&daemon, &tenant, "", "enforce", 2.0)?;

    for target in by_policy {
        let line = logged(&daemon, &tenant, target, || pod.is_refused([target]))?;
        assert_eq!([&line["policy"], &line["rule"], &line["mode"]], [&policy.name, "no-listed", "enforce"], "{line}");
    }
    logged(&daemon, &tenant, by_allowlist[0], || pod.is_refused([by_allowlist[0]])).map(drop)
}

#[test]
fn a_flood_of_denials_is_counted_in_full_and_logged_only_in_part() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server, daemon) = (Tenant::new("flood")?, Server::outside()?, Instance::daemon("db-1")?);
    let pod = tenant.pod("web", "db-1")?;
    let [target, _] = server.at(UNLISTED);
    pod.comes_to_reach([target])?;
    tenant.allow("listed", json!({"cidrs": LISTED}))?;

    pod.is_refused([target; 1000])?;
    wait_for_denials(&daemon, &tenant, "", "enforce", 1000.0)?;
    logged(&daemon, &tenant, target, || pod.is_refused([target]))?;
    let lines = log_lines(&daemon, &tenant, target)?.len();
    assert!(lines < 500, "{lines} log lines for 1,000 denials");
    Ok(())
}

#[test]
fn audit_mode_denies_nothing_and_reports_what_it_would_deny() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server, daemon) = (Tenant::new("audit")?, Server::outside()?, Instance::daemon("gateway-1")?);
    let pod = tenant.pod("web", "gateway-1")?;
    pod.comes_to_reach(server.at(UNLISTED))?;
    let rule = json!({"name": "no-unlisted", "action": "Deny", "target": {"cidrs": UNLISTED}});
    let policy = tenant.govern("audit", json!({"default": "Allow", "mode": "Audit", "rules": [rule]}))?;

    pod.reaches([server.at(LISTED), server.at(UNLISTED)].concat())?;
    wait_for_denials(&daemon, &tenant, &policy.name, "audit", 2.0)?;
    assert_eq!(denials(&daemon, &tenant, &policy.name, "enforce")?, 0.0);
    let [target, _] = server.at(UNLISTED);
    let line = logged(&daemon, &tenant, target, || pod.reaches([target]))?;
    assert_eq!([&line["policy"], &line["rule"], &line["mode"]], [&policy.name, "no-unlisted", "audit"], "{line}");

    policy.enforce(tenant.scoped(json!({"default": "Allow", "mode": "Enforce", "rules": [rule]})))?;
    pod.is_refused(server.at(UNLISTED))
}

#[test]
fn a_rule_that_earlier_rules_cover_is_reported_in_the_policys_status() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("shadow")?;
    let rule = |name, action, cidr| json!({"name": name, "action": action, "target": {"cidrs": [cidr]}});
    let (low, high) = (rule("low", "Allow", "192.0.2.0/25"), rule("high", "Allow", "192.0.2.128/25"));
    let whole = rule("whole", "Deny", "192.0.2.0/24");

    let policy = tenant.govern("shadow", json!({"default": "Deny", "rules": [low, high, whole]}))?;
    assert_eq!(policy.status()?["shadowedRules"], json!([{"name": "whole", "coveredBy": ["low", "high"]}]));

    policy.enforce(tenant.scoped(json!({"default": "Deny", "rules": [low, whole]})))?;
    let status = policy.status()?;
    assert!(status["shadowedRules"].as_array().is_none_or(Vec::is_empty), "{status}");
    Ok(())
}
