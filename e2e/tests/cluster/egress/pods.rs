//! Pods that a rule cannot reach, and pods that outlive their rules.

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Caller, Object, Server, Tenant, cluster, eventually};
use serde_json::json;

use crate::{LISTED, UNLISTED};

#[test]
fn a_host_network_pod_is_reported_as_not_enforced_and_its_node_is_untouched() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("hostnet")?, Server::outside()?);
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;

    let mut manifest = tenant.pod_manifest("escapee", "cache-1");
    manifest["spec"]["hostNetwork"] = json!(true);
    tenant.start_pod(&manifest)?;
    let status = rule.wait_until_not_ready("NotEnforced")?;
    let message = cluster::text(&Object::condition(&status, "Ready")["message"])?;
    assert!(message.contains("escapee"), "the pod is not named in {message:?}");
    Caller::on_host("cache-1", 0)?.reaches(server.at(UNLISTED))?;

    tenant.kubectl(&["delete", "pod", "escapee"])?;
    rule.wait_until_ready()
}

#[test]
fn pods_stay_restricted_until_they_are_gone_when_their_namespace_is_deleted() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, allowed, forbidden) = (Tenant::new("deleted")?, Server::outside()?, Server::outside()?);
    let mut manifest = tenant.pod_manifest("web", "web-1");
    // Its first process ignores SIGTERM, so it lives for the whole period.
    manifest["spec"]["terminationGracePeriodSeconds"] = json!(20);
    let pod = tenant.start_pod(&manifest)?;
    pod.comes_to_reach(forbidden.at(UNLISTED))?;
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let before = forbidden.received()?;
    let root = Caller::on_host("web-1", 0)?;
    let clock = root.flow(Protocol::Tcp, Style::Steady, allowed.at(LISTED)[0])?;
    let _forbidden = pod.flows(Style::Reconnecting, forbidden.at(UNLISTED))?;

    cluster::kubectl(&["delete", "namespace", &tenant.name, "--wait=false"])?;
    eventually(|| {
        ensure!(!tenant.kubectl(&["get", "pod/web", "--output=jsonpath={.metadata.deletionTimestamp}"])?.is_empty());
        Ok(())
    })?;
    // Whether the namespace controller deletes the rule before the pods are gone depends on its version.
    rule.delete()?;
    clock.carries_on_for(Duration::from_secs(3))?;
    pod.is_refused(forbidden.at(UNLISTED))?;

    tenant.kubectl(&["delete", "pod", "web", "--grace-period=1"])?;
    forbidden.has_heard_nothing_since(before)?;
    cluster::kubectl(&["wait", "namespace", &tenant.name, "--for=delete", "--timeout=60s"]).map(drop)
}
