//! Who may read and write what.

use std::io::Write;

use anyhow::Result;
use postern_e2e::cluster::{self, kubectl};
use postern_e2e::postern::{self, Instance, NAMESPACE};
use postern_e2e::{Tenant, eventually};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::LISTED;

const VERBS: [&str; 5] = ["get", "list", "create", "patch", "delete"];

/// Those of `VERBS` that RBAC grants the user on the resource.
fn verbs(user: &str, namespace: &str, resource: &str) -> Result<Vec<&'static str>> {
    let (resource, group) = resource.split_once('.').unwrap_or((resource, ""));
    let mut granted = Vec::new();
    for verb in VERBS {
        let review = json!({
            "apiVersion": "authorization.k8s.io/v1",
            "kind": "SubjectAccessReview",
            "spec": {
                "user": user,
                "resourceAttributes": {"namespace": namespace, "group": group, "resource": resource, "verb": verb},
            },
        });
        let create = ["create", "--raw=/apis/authorization.k8s.io/v1/subjectaccessreviews", "--filename=-"];
        let answer: Value =
            serde_json::from_str(&cluster::run(cluster::program("kubectl").args(create), &review.to_string())?)?;
        if answer["status"]["allowed"] == true {
            granted.push(verb);
        }
    }
    Ok(granted)
}

fn assert_refused(result: Result<String>, by: &str) {
    match result {
        Ok(output) => panic!("it was allowed: {output}"),
        Err(error) => assert!(error.to_string().contains(by), "it failed, but not by {by}: {error}"),
    }
}

#[test]
fn a_tenants_own_editors_and_admins_cannot_lift_its_restrictions() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("editors")?;
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    for role in ["edit", "admin"] {
        let (user, as_user) = (format!("--user={role}"), format!("--as={role}"));
        tenant.kubectl(&["create", "rolebinding", role, "--clusterrole", role, &user])?;
        eventually(|| tenant.kubectl(&["create", "configmap", role, &as_user]))?;

        let wider = tenant.rule("wider").manifest(json!({"cidr": "0.0.0.0/0"}));
        assert_refused(cluster::apply_with(&[&as_user], &wider).map(|()| String::new()), "forbidden");
        assert_refused(rule.kubectl("delete", &[&as_user]), "forbidden");
        let patch = r#"--patch={"spec":{"cidr":"0.0.0.0/0"}}"#;
        assert_refused(rule.kubectl("patch", &["--type=merge", patch, &as_user]), "forbidden");
    }
    Ok(())
}

#[test]
fn the_network_roles_grant_reading_writing_and_deleting_apart() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("roles")?;
    let granted = |role: &str, needed: &str| {
        tenant.kubectl(&[
            "create",
            "rolebinding",
            role,
            &format!("--clusterrole=postern-network-{role}"),
            "--user",
            role,
        ])?;
        eventually(|| {
            let verbs = verbs(role, &tenant.name, "tenantegressrules.postern.dev")?;
            anyhow::ensure!(verbs.contains(&needed), "{role} may only {verbs:?}");
            Ok(verbs.into_iter().filter(|verb| !["get", "list"].contains(verb)).collect::<Vec<_>>())
        })
    };
    assert_eq!(granted("read", "list")?, [""; 0]);
    assert_eq!(granted("write", "create")?, ["create", "patch"]);
    assert_eq!(granted("delete", "delete")?, ["delete"]);
    Ok(())
}

#[test]
fn the_daemon_can_neither_read_secrets_nor_change_rules_or_plans() -> Result<()> {
    let _turn = cluster::shared();
    let user = format!("system:serviceaccount:{NAMESPACE}:{}", Instance::daemon("web-1")?.service_account);
    assert_eq!(verbs(&user, NAMESPACE, "secrets")?, [""; 0]);
    assert_eq!(verbs(&user, "default", "tenantegressrules.postern.dev")?, [""; 0]);
    let plans = verbs(&user, "", "plans.postern.dev")?;
    assert!(plans == ["get", "list"] || plans == ["list"], "{plans:?}");
    Ok(())
}

/// A kubeconfig with a token such as the pod's own.
fn credentials_of(pod: &Instance) -> Result<NamedTempFile> {
    let bound = ["create", "token", &pod.service_account, "--bound-object-kind=Pod", "--bound-object-name", &pod.name];
    let mut config = cluster::kubeconfig()?;
    config["users"][0]["user"] = json!({"token": postern::system_kubectl(&bound)?.trim()});
    let mut file = NamedTempFile::new()?;
    file.write_all(config.to_string().as_bytes())?;
    Ok(file)
}

/// Tries to create an object that exists. Admission comes before storage, so `AlreadyExists` means that the write was
/// admitted. A patch would not do: kubectl first gets the object, which Postern's accounts may not.
fn create_again(object: &str, credentials: &NamedTempFile) -> Result<String> {
    let mut copy = cluster::get(&[object])?;
    copy["metadata"] = json!({"name": copy["metadata"]["name"]});
    let arguments = ["create", "--dry-run=server", "--validate=false", "--filename=-", "--kubeconfig"];
    cluster::run(cluster::program("kubectl").args(arguments).arg(credentials.path()), &copy.to_string())
}

#[test]
fn a_daemon_can_write_its_own_nodes_report_and_no_other() -> Result<()> {
    let _turn = cluster::shared();
    let daemon = credentials_of(&Instance::daemon("web-1")?)?;
    assert_refused(create_again("nodereports.postern.dev/web-1", &daemon), "AlreadyExists");
    assert_refused(create_again("nodereports.postern.dev/db-1", &daemon), "ValidatingAdmissionPolicy");
    Ok(())
}

#[test]
fn not_even_an_administrator_can_write_plans_or_rosters_but_the_operator_can() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("plans")?;
    let _pod = tenant.pod("web", "web-1")?;
    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let roster = eventually(|| {
        let rosters = kubectl(&["get", "rosters.postern.dev", "--output=name"])?;
        rosters.lines().find(|name| name.contains(&tenant.name)).map(String::from).ok_or(anyhow::anyhow!("no roster"))
    })?;
    let operator = credentials_of(&Instance::leader()?)?;

    for object in [format!("plans.postern.dev/tenant.{}", tenant.name), roster] {
        assert_refused(create_again(&object, &operator), "AlreadyExists");
        assert_refused(kubectl(&["label", &object, "touched=yes", "--dry-run=server"]), "ValidatingAdmissionPolicy");
        assert_refused(kubectl(&["delete", &object, "--dry-run=server"]), "ValidatingAdmissionPolicy");
    }
    Ok(())
}

#[test]
fn the_operator_can_change_nothing_of_a_node_but_its_own_taint() -> Result<()> {
    let _turn = cluster::shared();
    let operator = credentials_of(&Instance::leader()?)?;
    let change = |patch: Value| {
        let arguments = ["patch", "node", "web-1", "--type=merge", "--dry-run=server", "--patch", &patch.to_string()];
        cluster::run(cluster::program("kubectl").args(arguments).arg("--kubeconfig").arg(operator.path()), "")
    };
    change(json!({"spec": {"taints": []}}))?;
    let owner = json!({"apiVersion": "v1", "kind": "Namespace", "name": "absent", "uid": "0"});
    for patch in [
        json!({"spec": {"taints": [{"key": "example.com/other", "effect": "NoExecute"}]}}),
        json!({"spec": {"unschedulable": true}}),
        json!({"metadata": {"labels": {"postern.dev/role": "gateway"}}}),
        json!({"metadata": {"finalizers": ["example.com/stuck"]}}),
        json!({"metadata": {"ownerReferences": [owner]}}),
    ] {
        assert_refused(change(patch), "may only lift its own taint");
    }
    Ok(())
}
