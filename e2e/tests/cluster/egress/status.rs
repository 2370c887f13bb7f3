//! Ready tells the truth.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo};
use postern_e2e::{Caller, Object, Server, Tenant, eventually};
use serde_json::json;

use crate::{LISTED, UNLISTED, v4, v6};

#[test]
fn the_moment_a_rule_is_ready_it_is_in_force_on_every_node_50_times_over() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("ready")?, Server::outside()?);
    let pods = [tenant.pod("web", "web-1")?, tenant.pod("db", "db-1")?];
    let (_object, cache) = tenant.claim_uid("cache-1")?;
    let gateway = Caller::on_host("gateway-1", tenant.uid)?;
    let callers = [&*pods[0], &*pods[1], &cache, &gateway];
    let addresses = |round: u8| [v4(192, 0, 2, 100 + round), v6(0x100 + u16::from(round))];
    callers.iter().try_for_each(|caller| caller.comes_to_reach(server.at(addresses(0))))?;

    let rule = tenant.rule("moving");
    for round in 1..=50 {
        rule.enforce(json!({"cidrs": addresses(round)}))?;
        for caller in callers {
            caller.is_refused(server.at(addresses(round - 1)))?;
            caller.reaches(server.at(addresses(round)))?;
        }
    }
    Ok(())
}

#[test]
fn a_ready_rule_counts_its_nodes_and_shows_no_other_condition() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("contract")?;
    let (_object, _user) = tenant.claim_uid("web-1")?;
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;

    let object = rule.get()?;
    let status = &object["status"];
    assert_eq!(status["observedGeneration"], object["metadata"]["generation"]);
    assert_eq!(Object::condition(status, "Ready")["reason"], "Applied");
    assert_eq!(status["conditions"].as_array().map(Vec::len), Some(1), "{status}");
    assert_eq!(status["nodes"], json!({"desired": 4, "applied": 4, "failed": 0, "unreachable": 0}));
    assert!(object["metadata"]["finalizers"].is_null(), "{object}");

    let listing = tenant.kubectl(&["get", "postern"])?;
    assert!(listing.contains("READY") && listing.contains("/listed"), "{listing}");
    Ok(())
}

#[test]
fn of_two_tenants_that_claim_one_uid_the_older_keeps_it() -> Result<()> {
    let _turn = cluster::shared();
    // The newer one sorts first, so that an order by name would give it the UID.
    let (older, newer, server) = (Tenant::new("z-older")?, Tenant::new("a-newer")?, Server::outside()?);
    let (holder, user) = older.claim_uid("db-1")?;
    user.reaches(server.at(UNLISTED))?;
    older.allow("listed", json!({"cidrs": LISTED}))?;
    newer.allow("other", json!({"cidrs": UNLISTED}))?;

    let rival = newer.object();
    rival.apply(json!({"uid": older.uid}))?;
    rival.wait_until_not_ready("Conflict")?;
    holder.wait_until_ready()?;
    user.reaches(server.at(LISTED))?;
    user.is_refused(server.at(UNLISTED))?;

    holder.delete()?;
    rival.wait_until_ready()?;
    user.reaches(server.at(UNLISTED))?;
    user.is_refused(server.at(LISTED))
}

#[test]
fn a_roster_that_cannot_be_written_shows_on_its_tenants_rules() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("roster")?;
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let object = |kind: &str, spec| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": tenant.name}, "spec": spec});
    let kinds = "validatingadmissionpolicy,validatingadmissionpolicybinding";
    let allow_again = Undo(|| cluster::kubectl(&["delete", kinds, &tenant.name, "--ignore-not-found"]).map(drop));
    let rosters = json!({
        "apiGroups": ["postern.dev"], "apiVersions": ["*"], "operations": ["UPDATE"], "resources": ["rosters"],
        "resourceNames": [tenant.name],
    });
    let refusal = json!({"expression": "false", "message": "not today"});
    let policy = json!({"matchConstraints": {"resourceRules": [rosters]}, "validations": [refusal]});
    cluster::apply(&object("ValidatingAdmissionPolicy", policy))?;
    cluster::apply(&object(
        "ValidatingAdmissionPolicyBinding",
        json!({"policyName": tenant.name, "validationActions": ["Deny"]}),
    ))?;
    // The API server takes a moment to enforce a new policy, so pods come until one meets it.
    let (mut pods, mut status) = (Vec::new(), json!({}));
    eventually(|| {
        if pods.len() < 5 {
            pods.push(tenant.pod(&format!("web-{}", pods.len()), "web-1")?);
        }
        status = rule.status()?;
        ensure!(Object::condition(&status, "Ready")["status"] == "False", "{status}");
        Ok(())
    })?;
    let message = cluster::text(&Object::condition(&status, "Ready")["message"])?;
    assert!(message.contains("writing the Roster") && message.contains("not today"), "{status}");
    drop(allow_again);
    rule.wait_until_ready()
}
