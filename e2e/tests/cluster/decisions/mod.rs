//! The decision service, asked directly and through real proxies.

mod changes;
mod curl;
mod ingress;
mod pki;
mod proxies;
mod release;
mod site;
mod states;
mod tunnel;

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, text};
use postern_e2e::postern::NAMESPACE;
use postern_e2e::{Object, Tenant, eventually};
use serde_json::{Value, json};

const INSTANCE: &str = "5b0c7e52-6f43-4a39-9d6e-0c2f6f1d7a10";
/// The network that the example configurations name on their bridged port.
const NETWORK: &str = "019fab12-3456-7890-abcd-ef0123456789";
const PORT: u16 = 8181;

fn merged(mut base: Value, changes: Value) -> Value {
    for (field, value) in changes.as_object().into_iter().flatten() {
        base[field] = value.clone();
    }
    base
}

/// Each test's peer has the name of its tenant, so that no other test's bridges concern it.
fn bridge(tenant: &Tenant, name: &str, changes: Value) -> Result<Object> {
    let bridge = Object::new("NetworkBridge", None, &format!("{}-{name}", tenant.name));
    bridge.apply(merged(json!({"peer": tenant.name, "networkId": NETWORK, "state": "Active"}), changes))?;
    Ok(bridge)
}

/// Lets the peer read `skill-x`, apart from `changes`. Returns the token too, as its owner would fetch it.
fn grant(tenant: &Tenant, name: &str, changes: Value) -> Result<(Object, String)> {
    let grant = Object::new("FederationGrant", Some(&tenant.name), name);
    let spec = json!({
        "peer": tenant.name, "remoteSubject": "ops@partner",
        "resourceKind": "skill", "resourceId": "skill-x", "permissionScopes": ["read"],
    });
    grant.apply(merged(spec, changes))?;
    let token = eventually(|| {
        let object = grant.get()?;
        let (secret, template) = (text(&object["status"]["tokenSecret"])?, "{{.data.token | base64decode}}");
        let token = tenant.kubectl(&["get", "secret", secret, "--output=go-template", "--template", template])?;
        ensure!(token.contains(text(&object["metadata"]["uid"])?), "the Secret is still an earlier grant's");
        Ok(token)
    })?;
    Ok((grant, token))
}

/// Where the chart's routes expect `skill-x` of this tenant.
fn skill_x(tenant: &Tenant) -> String {
    format!("/federation/{}/skill/skill-x", tenant.name)
}

fn decision_pods(namespace: &str) -> Result<Vec<Value>> {
    cluster::list(&["pods", "--namespace", namespace, "--selector=app.kubernetes.io/component=authz"])
}

/// A pod's name, and where it serves decisions.
fn locate(pod: &Value) -> Result<(String, SocketAddr)> {
    Ok((text(&pod["metadata"]["name"])?.into(), SocketAddr::new(text(&pod["status"]["podIP"])?.parse()?, PORT)))
}

/// The two pods of the installed decision service, once both are ready.
fn replicas() -> Result<Vec<(String, SocketAddr)>> {
    let is_ready = |pod: &&Value| {
        pod["metadata"]["deletionTimestamp"].is_null() && Object::condition(&pod["status"], "Ready")["status"] == "True"
    };
    eventually(|| {
        let ready = decision_pods(NAMESPACE)?.iter().filter(is_ready).map(locate).collect::<Result<Vec<_>>>()?;
        ensure!(ready.len() == 2, "ready replicas: {ready:?}");
        Ok(ready)
    })
}
