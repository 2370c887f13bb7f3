//! Policies that select namespaces, and that speak of the caller's own tenant.

use anyhow::{Result, ensure};
use postern_e2e::protocol::Received;
use postern_e2e::{Object, Pod, Server, Tenant, cluster, eventually};
use serde_json::json;

use crate::{LISTED, UNLISTED};

/// A pod that tries the witness from its first instruction on, until the listed server has answered.
fn first_pod(tenant: &Tenant, listed: &Server, witness: &Server) -> serde_json::Value {
    let [unlisted, _] = witness.at(UNLISTED);
    let script =
        format!("probe first-contact {} {unlisted} && touch /tmp/done && exec sleep 3600", listed.at(LISTED)[0]);
    let mut manifest = tenant.pod_manifest("first", "cache-1");
    manifest["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
    manifest
}

fn has_connected(pod: &Pod) -> Result<()> {
    eventually(|| pod.exec(&["ls", "/tmp/done"]).map(drop))
}

#[test]
fn a_policy_covers_a_new_namespaces_first_pod_and_follows_its_labels() -> Result<()> {
    let _turn = cluster::shared();
    let (unselected, listed, witness) = (Tenant::new("unselected")?, Server::outside()?, Server::outside()?);
    let (policy, label) = (Object::new("ForwardingPolicy", None, &unselected.name), unselected.name.as_str());
    policy.enforce(json!({
        "namespaceSelector": {"matchLabels": {"guarded-by": label}}, "default": "Deny",
        "rules": [{"action": "Allow", "target": {"cidrs": LISTED, "withinTenant": true}}],
    }))?;
    let free = unselected.start_pod(&first_pod(&unselected, &listed, &witness))?;
    has_connected(&free)?;
    eventually(|| {
        ensure!(witness.received()? != Received::default(), "a pod that no policy concerns did not get out");
        Ok(())
    })?;

    let witness = Server::outside()?;
    let tenant = Tenant::with("selected", json!({"guarded-by": label}), |it| vec![first_pod(it, &listed, &witness)])?;
    let first = tenant.start_pod(&first_pod(&tenant, &listed, &witness))?;
    has_connected(&first)?;
    first.is_refused(witness.at(UNLISTED))?;
    witness.has_heard_nothing_since(Received::default())?;

    let (own, foreign) = (tenant.pod("own", "db-1")?, free.serve()?);
    let own_server = own.serve()?;
    first.comes_to_reach(own_server.at(own.addresses))?;
    first.is_refused(foreign.at(free.addresses))?;
    cluster::kubectl(&["label", "namespace", &tenant.name, "guarded-by-"])?;
    first.comes_to_reach(foreign.at(free.addresses))?;
    ensure!(Object::is_ready(&policy.get()?));
    Ok(())
}
