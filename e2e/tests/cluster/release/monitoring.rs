//! The dashboard and the alerts, against what the programs really export.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, kubectl, repository, text};
use postern_e2e::postern::{Instance, NAMESPACE};
use postern_e2e::{Server, Tenant, eventually};
use serde_json::{Value, json};

use crate::{LISTED, UNLISTED};

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("postern_")).collect()
}

#[test]
fn every_query_of_the_dashboard_is_valid_and_like_every_alert_names_a_metric_that_is_exported() -> Result<()> {
    let _turn = cluster::shared();
    let read = |name: &str| fs::read_to_string(repository().join("charts/postern/monitoring").join(name));
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")?)?;
    let panels = dashboard["panels"].as_array().into_iter().flatten();
    let queries = panels.filter_map(|panel| panel["targets"].as_array()).flatten().map(|target| text(&target["expr"]));
    let queries = queries.collect::<Result<Vec<_>>>()?;
    assert!(queries.len() >= 10 && queries.iter().all(|query| !metrics_in(query).is_empty()), "{queries:?}");

    let rules = queries.iter().map(|query| json!({"record": "any", "expr": query.replace("$__rate_interval", "5m")}));
    let rules = json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(rules)}]}).to_string();
    let mut promtool = Command::new(cluster::integrations()?.join("promtool"));
    cluster::run(promtool.args(["check", "rules", "--lint=none", "/dev/stdin"]), &rules)?;

    // A metric with labels is exported from its first sample on.
    let (tenant, server) = (Tenant::new("metrics")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    user.reaches(server.at(UNLISTED))?;
    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    user.is_refused(server.at(UNLISTED))?;
    let replica = Instance::decision_services()?.swap_remove(0);
    let decision = kubectl(&[
        "get",
        "--raw",
        &format!("/api/v1/namespaces/{NAMESPACE}/pods/{}:8181/proxy/v1/federation", replica.name),
    ]);
    assert!(decision.is_err(), "a request with no token was allowed");

    let (named, programs) =
        (queries.join(" ") + &read("alerts.yaml")?, [Instance::leader()?, Instance::daemon("web-1")?, replica]);
    eventually(|| {
        let exposition = programs.iter().map(|program| program.http_get("/metrics")).collect::<Result<String>>()?;
        let samples = Vec::from_iter(exposition.lines().filter(|line| !line.starts_with('#'))).join("\n");
        let missing = &metrics_in(&named) - &metrics_in(&samples);
        ensure!(missing.is_empty(), "nothing exports {missing:?}");
        Ok(())
    })
}
