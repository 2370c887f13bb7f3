//! Postern never stands in the way of its own repair.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl, on_host};
use postern_e2e::postern::{self, NAMESPACE};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Caller, Findings, Tenant, eventually};
use serde_json::json;

use crate::disruptive::Restricted;
use crate::disruptive::lifecycle::{install, restore, start_installing};
use crate::{LISTED, SECOND, UNLISTED};

const NODE: &str = "web-1";

fn has_no_table_of_ours(node: &str) -> Result<()> {
    let tables = on_host(node, &["nft", "list", "tables"])?;
    let marks = ["postern", "tenant_", "forwarding_policy", "wg_forward", "federation"];
    ensure!(!marks.iter().any(|mark| tables.contains(mark)), "{node} still has\n{tables}");
    Ok(())
}

#[test]
fn the_node_annotation_lifts_everything_on_that_node_even_with_no_operator_and_objects_say_so() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Restricted::new("way-out", NODE)?;
    let policy = scene.tenant.govern("any", json!({"default": "Allow"}))?;
    let (objects, elsewhere) = ([&scene.rule, &scene.object, &policy], Caller::on_host("db-1", scene.tenant.uid)?);
    scene.is_enforced()?;

    let no_operators = postern::remove_operators()?;
    let annotation = Undo(|| kubectl(&["annotate", "node", NODE, "postern.dev/enforcement-"]).map(drop));
    kubectl(&["annotate", "node", NODE, "postern.dev/enforcement=off"])?;
    scene.comes_to_be_open()?;
    eventually(|| has_no_table_of_ours(NODE))?;
    elsewhere.is_refused(scene.forbidden.at(UNLISTED))?;

    drop(no_operators);
    for object in objects {
        let message = object.wait_until_not_enforced_on(NODE)?;
        ensure!(message.contains("postern.dev/enforcement"), "the annotation is not named in {message:?}");
    }

    drop(annotation);
    objects.iter().try_for_each(|object| object.wait_until_ready())?;
    scene.is_enforced()
}

/// Deletes the release without its uninstall Job, and then its CRDs, as pruning by a GitOps tool does.
fn delete_without_cleaning_up() -> Result<()> {
    cluster::helm(&["uninstall", "postern", "--namespace", NAMESPACE, "--no-hooks"])?;
    eventually(|| {
        let pods = postern::system_kubectl(&["get", "pods", "--output=name"])?;
        ensure!(pods.is_empty(), "these are still there: {pods}");
        Ok(())
    })?;
    let crds = kubectl(&["get", "crds", "--output=name"])?;
    let ours = crds.lines().filter(|crd| crd.ends_with(".postern.dev"));
    kubectl(&Vec::from_iter(["delete", "--timeout=60s"].into_iter().chain(ours))).map(drop)
}

/// With no operator and no Plan, a daemon lets a new pod of an unrestricted namespace through, and only that.
fn daemons_tell_new_pods_apart(scene: &Restricted, free: &Tenant) -> Result<()> {
    let (free_pod, restricted_pod) = (free.pod("new", NODE)?, scene.tenant.pod("new", NODE)?);
    let before = scene.forbidden.received()?;
    let attempts = restricted_pod.flows(Style::Reconnecting, scene.forbidden.at(UNLISTED))?;
    free_pod.comes_to_reach(scene.allowed.at(UNLISTED))?;
    free_pod.flow(Protocol::Udp, Style::Steady, scene.allowed.at(UNLISTED)[0])?.carries_on_for(SECOND)?;
    for flow in &attempts {
        ensure!(flow.progress()?.sent > 0, "no forbidden connection was tried");
    }
    scene.forbidden.has_heard_nothing_since(before)
}

#[test]
fn a_release_that_was_deleted_with_its_crds_and_never_cleaned_up_can_be_installed_again() -> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, free) = (Restricted::new("orphan", NODE)?, Tenant::new("free")?);
    let _restore = restore();
    delete_without_cleaning_up()?;
    scene.is_enforced()?;

    // No node has this label, so the daemons are alone for now.
    start_installing(&postern::chart(), &["--set=operator.nodeSelector.pool=none"])?;
    let mut findings = Findings::default();
    findings.record("daemons alone tell new pods apart", daemons_tell_new_pods_apart(&scene, &free));
    findings.record("inherited restrictions hold", scene.is_enforced());
    findings.record("the new operator starts", install(&postern::chart(), &[]));
    findings.into_result()?;

    // The rule went with its CRD.
    scene.comes_to_be_open()?;
    scene.object.enforce(json!({"uid": scene.tenant.uid}))?;
    scene.rule.enforce(json!({"cidrs": LISTED}))?;
    scene.is_enforced()
}
