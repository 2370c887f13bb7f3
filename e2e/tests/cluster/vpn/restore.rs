//! A backup, restored into an empty cluster.

use anyhow::Result;
use postern_e2e::cluster::{self, text};
use postern_e2e::postern::NAMESPACE;
use postern_e2e::{Object, Package, Site, Tenant, Visitor, eventually};
use serde_json::{Value, json};

use super::{create_peer, declare_peer, peer};
use crate::private::{listed_address, spec};

const CABLE: [&str; 2] = ["198.18.0.5", "198.18.0.6"];

/// Puts objects in as backup tools do: with no status, and nothing that the old API server gave them.
fn restore(site: &Site, objects: impl IntoIterator<Item = Value>) -> Result<()> {
    let items = objects.into_iter().map(|mut object| {
        let metadata = &object["metadata"];
        object["metadata"] = json!({"name": metadata["name"], "namespace": metadata["namespace"]});
        object.as_object_mut().and_then(|fields| fields.remove("status"));
        object
    });
    site.apply(&json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(items)}))
}

#[test]
fn peers_keep_their_addresses_and_configurations_and_grants_their_expiry() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("restored")?;
    let (object, grant) = (tenant.object(), Object::new("FederationGrant", Some(&tenant.name), "skills"));
    object.enforce(spec(&tenant, &[("valkey", "cache-1", 6379)]))?;
    // This one is not restored, so numbers that were given out anew would differ.
    declare_peer(&tenant, "forgotten")?;
    let (config, laptop) = (create_peer(&tenant, "laptop")?, peer(&tenant, "laptop"));
    grant.enforce(
        json!({"peer": "partner", "remoteSubject": "ops", "resourceKind": "skill", "permissionScopes": ["read"]}),
    )?;

    let site = Site::start("restored", Package::Chart)?;
    restore(
        &site,
        cluster::list(&["allocations.postern.dev"])?.into_iter().filter(|allocation| {
            // Those of other tests would only be orphans there.
            allocation["spec"]["holder"]
                .as_str()
                .is_some_and(|holder| !holder.contains('/') || holder.starts_with(&tenant.name))
        }),
    )?;
    restore(&site, cluster::list(&["secrets", "postern-gateway", "postern-authz", "--namespace", NAMESPACE])?)?;
    site.kubectl(&["create", "namespace", &tenant.name], "")?;
    // A new pod mounts the restored key at once; the kubelet would take up to a minute.
    site.kubectl(&["delete", "pods", "--namespace", NAMESPACE, "--selector=postern.dev/gateway=true"], "")?;
    restore(&site, [object.get()?, laptop.get()?, grant.get()?])?;
    site.wait_until_ready(&["tenants,wireguardpeers,federationgrants", "--all", "--all-namespaces"])?;

    let restored = |name: &str| site.get(&[name, "--namespace", &tenant.name]);
    let (before, after) = (laptop.status()?, restored("wireguardpeer/laptop")?["status"].take());
    for field in ["address", "addressV4", "fingerprint"] {
        assert_eq!(text(&after[field])?, text(&before[field])?);
    }
    let after = restored("federationgrant/skills")?;
    assert_ne!(after["metadata"]["creationTimestamp"], grant.get()?["metadata"]["creationTimestamp"]);
    assert_eq!(text(&after["status"]["expiresAt"])?, text(&grant.status()?["expiresAt"])?);

    // The gateway's address moves to the new cluster, and the laptop's configuration stays as it is.
    let host = Visitor::new()?;
    site.cable(&host.name, CABLE)?;
    let endpoint = cluster::node_addresses("gateway-1")?[0];
    host.shell(&format!("ip route add {endpoint} via {}", CABLE[1]))?;
    // The site's gateway has the address of the local cluster's, but not of kind's.
    let take_over = format!("ip route get {endpoint} | grep -q ^local || ip route add local {endpoint} dev lo");
    site.on_host("gateway-1", &["sh", "-c", &take_over])?;
    host.wg_quick(&config)?;
    let ping = format!("busybox ping -c1 -W2 {}", listed_address(&object, 0)?);
    eventually(|| host.shell(&ping))?;
    // Nothing but the new cluster is behind the cable.
    assert!(host.shell("ip route get $(wg show wg0 endpoints | cut -f2 | cut -d: -f1)")?.contains("dev cable"));
    Ok(())
}
