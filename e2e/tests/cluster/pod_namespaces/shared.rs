//! Which pods get rules, and what a tenant can do about them.

use anyhow::{Result, ensure};
use postern_e2e::protocol::Style;
use postern_e2e::{Caller, Flow, Server, Tenant, cluster, eventually};
use serde_json::{Value, json};

use super::{NODE, has_no_tables, tables};
use crate::{LISTED, SECOND, UNLISTED};

#[test]
fn only_a_pod_that_a_rule_concerns_has_tables_and_it_keeps_the_connections_that_others_had_opened() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, neighbour, outside) = (Tenant::new("inside")?, Tenant::new("untouched")?, Server::outside()?);
    let (pod, bystander) = (tenant.pod("web", NODE)?, neighbour.pod("web", NODE)?);
    let (server, client) = (pod.serve()?, Caller::on_host("outside", 0)?);
    pod.comes_to_reach(outside.at(UNLISTED))?;
    has_no_tables(&pod)?;
    let inbound = client.flows(Style::Quiet, server.at(pod.addresses))?;

    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    ensure!(tables(&pod)?.contains("tenant_egress"));
    pod.is_refused(outside.at(UNLISTED))?;
    has_no_tables(&bystander)?;
    // The pod sends the first packet that its rules see of each. Only TCP shows who had opened a connection.
    server.speak()?;
    inbound.iter().step_by(2).try_for_each(|tcp| tcp.reaches_answers(2))?;

    let outbound = pod.flows(Style::Steady, outside.at(LISTED))?;
    rule.delete()?;
    eventually(|| has_no_tables(&pod))?;
    outbound[0].carries_on_for(SECOND)?;
    outbound.iter().try_for_each(Flow::ends_without_loss)
}

#[test]
fn a_pod_with_net_admin_is_restricted_and_takes_ready_away() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, outside) = (Tenant::new("net-admin")?, Server::outside()?);
    let mut manifest = tenant.pod_manifest("router", NODE);
    manifest["spec"]["containers"][0]["securityContext"] = json!({"capabilities": {"add": ["NET_ADMIN"]}});
    let (pod, rule) = (tenant.start_pod(&manifest)?, tenant.rule("listed"));
    pod.comes_to_reach(outside.at(UNLISTED))?;

    rule.apply(json!({"cidrs": LISTED}))?;
    let message = rule.wait_until_not_enforced_on(NODE)?;
    ensure!(message.contains("router") && message.contains("NET_ADMIN"), "{message}");
    // Unlike Ready, this status does not say that the rules have arrived.
    eventually(|| pod.is_refused(outside.at(UNLISTED)))?;
    tenant.kubectl(&["delete", "pod", "router"])?;
    rule.wait_until_ready()
}

#[test]
fn a_tenant_can_neither_start_without_the_daemon_nor_pose_as_the_controller_of_endpoints() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("admission")?;
    tenant.kubectl(&["create", "role", "writer", "--verb=*", "--resource=pods,endpointslices"])?;
    tenant.kubectl(&["create", "rolebinding", "writer", "--role=writer", "--user=mallory"])?;
    let write = |manifest: &Value| cluster::apply_with(&["--as=mallory", "--dry-run=server"], manifest);
    let is_refused = |manifest: &Value, words: &str| {
        let answer = write(manifest);
        ensure!(answer.as_ref().is_err_and(|error| error.to_string().contains(words)), "{answer:?}");
        Ok(())
    };

    let mut pod = tenant.pod_manifest("web", NODE);
    eventually(|| write(&pod))?;
    for key in ["starts-without-daemon.postern.dev", "starts-without-daemon.postern.dev/container.probe"] {
        pod["metadata"]["annotations"] = json!({key: "true"});
        is_refused(&pod, "may start without Postern's daemon")?;
    }

    let mut slice = json!({
        "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "metadata": {"name": "own", "namespace": tenant.name},
        "addressType": "IPv4", "endpoints": [{"addresses": [UNLISTED[0]]}],
    });
    write(&slice)?;
    slice["metadata"]["labels"] = json!({"endpointslice.kubernetes.io/managed-by": "endpointslice-controller.k8s.io"});
    is_refused(&slice, "only Kubernetes' own controller")
}
