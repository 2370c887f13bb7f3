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

#[test]
fn a_second_veth_with_an_address_that_the_api_does_not_know_is_the_pods_too() -> Result<()> {
    const NODE: &str = "db-1";
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("second-veth")?, Server::outside()?);
    let pod = tenant.pod("web", NODE)?;
    let (pid, node_address) = (pod.pid()?, cluster::node_addresses(NODE)?[0]);
    let plug_in = format!(
        "ip link add second-veth up type veth peer name eth1 netns {pid}
         ip address add 10.77.0.1/30 dev second-veth
         nsenter --target {pid} --net sh -ec '
           ip link set eth1 up
           ip address add 10.77.0.2/30 dev eth1
           ip route add {} via 10.77.0.1
           ip route add {} via 10.77.0.1'",
        LISTED[0], UNLISTED[0]
    );
    cluster::shell(NODE, &plug_in)?;
    cluster::shell("outside", &format!("ip route replace 10.77.0.2 via {node_address}"))?;
    let _route = cluster::Undo(|| cluster::shell("outside", "ip route del 10.77.0.2").map(drop));
    let (listed, unlisted) = (server.at(LISTED)[0], server.at(UNLISTED)[0]);
    pod.comes_to_reach([listed, unlisted])?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    // The node learns of an address that was added inside a pod at its next inspection, and drops until then.
    pod.comes_to_reach([listed])?;
    pod.is_refused([unlisted])
}
