//! The tenants that the benchmarks fill a cluster with. Each has a user on every node, a database and ten CIDRs.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::postern::{Instance, metric};
use postern_e2e::within;
use serde_json::{Value, json};

pub const WRITERS: usize = 8;

pub fn name(tenant: u32) -> String {
    format!("tenant-{tenant}")
}

pub fn uid(tenant: u32) -> u32 {
    5000 + tenant
}

/// `tenant` is `None` for a kind that has no namespace.
pub fn object(kind: &str, tenant: Option<u32>, own_name: &str, spec: Value) -> Value {
    let metadata = json!({"name": own_name, "namespace": tenant.map(name)});
    json!({"apiVersion": "postern.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
}

pub fn rule(tenant: u32, last_cidr: &str) -> Value {
    let own = (0..9).map(|n| format!("{}.{}.{}.0/24", 20 + n, tenant / 256, tenant % 256));
    let cidrs = Vec::from_iter(own.chain([last_cidr.to_owned()]));
    object("TenantEgressRule", Some(tenant), "rule", json!({"cidrs": cidrs}))
}

/// Returns once they are Ready. The first tenants come with a policy over all of them.
pub fn add(api: &Api, tenants: Range<u32>) -> Result<()> {
    let started = Instant::now();
    if tenants.start == 0 {
        let rules = json!([{"action": "Deny", "target": {"hosts": ["*.example"]}}]);
        api.send(Call::create(&object("ForwardingPolicy", None, "all", json!({"default": "Allow", "rules": rules}))))?;
    }
    let namespace = |tenant| json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name(tenant)}});
    api.send_all(tenants.clone().map(|tenant| Call::create(&namespace(tenant))), WRITERS)?;
    let objects = tenants.clone().flat_map(|tenant| {
        let spec = json!({
            "uid": uid(tenant),
            "subscriptions": [{"id": "vpn", "modules": ["wireguard"]}],
            "services": [{"name": "mysql", "node": "db-1", "port": 3306}],
        });
        [rule(tenant, "203.0.113.0/24"), object("Tenant", None, &name(tenant), spec)]
    });
    api.send_all(objects.map(|object| Call::create(&object)), WRITERS)?;
    ["Tenant", "TenantEgressRule"].into_iter().try_for_each(|kind| wait_until_ready(kind, tenants.end))?;
    eprintln!("({} tenants became Ready in {:.0?})", tenants.len(), started.elapsed());
    Ok(())
}

/// Goes by the leader's count, since listing the objects again and again would slow them down.
pub fn wait_until_ready(kind: &str, count: u32) -> Result<()> {
    let leader = Instance::leader()?;
    within(Duration::from_secs(900), || {
        let ready = metric(&leader.http_get("/metrics")?, "postern_objects", &[("kind", kind), ("reason", "Applied")]);
        ensure!(ready == f64::from(count), "{ready} of {count} of the kind {kind} are Ready");
        Ok(())
    })
}
