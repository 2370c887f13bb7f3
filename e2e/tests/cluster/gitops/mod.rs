//! Postern's objects as Helm, Flux and Argo CD handle them.

mod flux;
mod health;
mod order;
mod waiting;

use postern_e2e::{KeyPair, Object, Tenant};
use serde_json::{Value, json};

/// One object of each kind, which depend on each other, with their specs.
fn one_of_each(tenant: &Tenant) -> [(Object, Value); 6] {
    let (name, network) = (&tenant.name, "019fab12-3456-7890-abcd-ef0123456789");
    let grant = json!({
        "peer": name, "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["read"], "sdwanNetworkIds": [network],
    });
    [
        (tenant.object(), crate::private::spec(tenant, &[("mysql", "db-1", 3306)])),
        (tenant.rule("listed"), json!({"cidrs": crate::LISTED})),
        (Object::new("ForwardingPolicy", None, name), tenant.scoped(json!({"default": "Allow"}))),
        (Object::new("WireGuardPeer", Some(name), "laptop"), json!({"publicKey": KeyPair::any_public()})),
        (Object::new("NetworkBridge", None, name), json!({"peer": name, "networkId": network, "state": "Active"})),
        (Object::new("FederationGrant", Some(name), "skills"), grant),
    ]
}
