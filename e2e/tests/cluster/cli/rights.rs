//! `postern` for people who are not the cluster's administrators.

use std::fs;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl};
use postern_e2e::{Object, Server, Tenant, eventually};
use serde_json::json;
use tempfile::NamedTempFile;

use super::{entitled, postern, says};
use crate::{LISTED, UNLISTED};

/// A kubeconfig of a user who is named after the tenant, and who has this ClusterRole in its namespace.
pub fn user_with(tenant: &Tenant, role: &str) -> Result<(NamedTempFile, String)> {
    tenant.kubectl(&["create", "rolebinding", "user", "--clusterrole", role, "--user", &tenant.name])?;
    let mut config = cluster::kubeconfig()?;
    config["users"][0]["user"]["as"] = json!(tenant.name);
    config["contexts"][0]["context"]["namespace"] = json!(tenant.name);
    let file = NamedTempFile::new()?;
    fs::write(&file, config.to_string())?;
    let flag = format!("--kubeconfig {}", file.path().display());
    Ok((file, flag))
}

#[test]
fn peer_create_names_the_missing_right_before_it_creates_anything_and_its_remedy_opens_one_secret() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, _object) = entitled("writer")?;
    let (_file, user) = user_with(&tenant, "postern-wireguard-write")?;
    postern(0, &format!("peer create {}/others", tenant.name))?;
    let create = format!("peer create laptop {user}");
    eventually(|| says(2, &create, "you may not get the Secret laptop-wireguard"))?;
    ensure!(!postern(0, &format!("peer list {user}"))?.contains("laptop"));

    for remedy in postern(2, &create)?.lines().filter_map(|line| line.trim().strip_prefix("kubectl ")) {
        kubectl(&remedy.replace("YOU", &tenant.name).split(' ').collect::<Vec<_>>())?;
    }
    eventually(|| says(0, &create, "PresharedKey"))?;
    says(2, &format!("peer config others {user}"), "forbidden")
}

#[test]
fn a_namespaces_admin_can_explain_its_pods_and_is_told_what_it_cannot_see() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("own-admin")?, Server::outside()?);
    let (_file, admin) = user_with(&tenant, "admin")?;
    let client = tenant.pod("client", "web-1")?;
    let own = client.serve()?;
    let own_service = own.at(tenant.expose(&client, own.at(LISTED)[0].port())?)[0];
    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let no_v6 = json!({"name": "no-v6", "action": "Deny", "target": {"cidrs": [LISTED[1]]}});
    let _policy = tenant.govern("guard", json!({"default": "Allow", "rules": [no_v6]}))?;
    let explain = |to| format!("explain {admin} --from pod:client --to {to}");

    eventually(|| says(0, &explain(server.at(LISTED)[0]), "ALLOWED by what you may read"))?;
    says(0, &explain(server.at(LISTED)[1]), "you may not list tenants, forwardingpolicies")?;
    says(1, &explain(server.at(UNLISTED)[0]), "none lists it")?;
    eventually(|| says(0, &explain(own_service), "within the tenant"))?;
    says(2, &format!("explain {admin} --from uid:5000 --to 192.0.2.1:1"), "you can ask only about pods")?;

    let _binding = Undo(|| kubectl(&["delete", "clusterrolebinding", &tenant.name]).map(drop));
    kubectl(&["create", "clusterrolebinding", &tenant.name, "--clusterrole=postern-explain", "--user", &tenant.name])?;
    eventually(|| says(1, &explain(server.at(LISTED)[1]), "no-v6"))?;
    says(0, &format!("explain {admin} --from pod:client --to 10.96.0.10:53 --protocol udp"), "ALLOWED: ")
}

#[test]
fn findings_cover_every_namespace_that_the_user_may_see_and_say_when_that_is_one() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, other) = (Tenant::new("findings")?, Tenant::new("findings-none")?);
    let name = &tenant.name;
    let spec = json!({"peer": name, "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["admin"]});
    let grant = Object::new("FederationGrant", Some(name), "wide");
    grant.enforce(spec)?;
    says(1, "grant findings", name)?;
    says(0, "grant list", name)?;
    let (_file, viewer) = user_with(&other, "view")?;
    eventually(|| says(0, &format!("grant findings {viewer}"), &format!("No findings in {}.", other.name)))?;
    says(2, &format!("grant findings -A {viewer}"), "forbidden")
}
