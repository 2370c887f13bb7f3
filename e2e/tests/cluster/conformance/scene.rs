//! A tenant that gets rules and a neighbour that does not, each with a pod on both nodes.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use postern_e2e::{Object, Pod, Server, Tenant, cluster, dns};
use serde_json::{Value, json};

use super::{FAR, NEAR};
use crate::{ALSO_LISTED, LISTED, UNLISTED, v4};

/// Every pod echoes on it, and the kubelet probes it.
pub const PORT: u16 = 7000;

/// Addresses of `outside` that a pod of the network `cloud` reaches by its second veth.
pub const LISTED_BY_SECOND_LINK: [IpAddr; 1] = [v4(10, 2, 0, 10)];
pub const UNLISTED_BY_SECOND_LINK: [IpAddr; 1] = [v4(10, 2, 0, 99)];

pub struct Scene {
    /// The tenant's pod on `NEAR`.
    pub pod: Pod,
    pub far_sibling: Pod,
    pub near_neighbour: Pod,
    pub far_neighbour: Pod,
    /// In front of `far_sibling`.
    pub own_service: [IpAddr; 2],
    /// In front of `near_neighbour`.
    pub neighbours_service: [IpAddr; 2],
    /// A rule lists it. It stands for `ALSO_LISTED`.
    pub listed_name: String,
    /// It stands for `UNLISTED`.
    pub unlisted_name: String,
    pub outside: Server,
    pub tenant: Tenant,
    pub neighbour: Tenant,
}

impl Scene {
    pub fn new() -> Result<Self> {
        let (tenant, neighbour) = (Tenant::new("conforming")?, Tenant::new("bystander")?);
        let manifests =
            [(&tenant, "near", NEAR), (&tenant, "far", FAR), (&neighbour, "near", NEAR), (&neighbour, "far", FAR)]
                .map(|(tenant, name, node)| serving_pod(tenant, name, node));
        // Applied together, the pods start side by side.
        cluster::apply(&json!({"apiVersion": "v1", "kind": "List", "items": manifests}))?;
        let (pod, far_sibling) = (tenant.start_pod(&manifests[0])?, tenant.start_pod(&manifests[1])?);
        let (near_neighbour, far_neighbour) =
            (neighbour.start_pod(&manifests[2])?, neighbour.start_pod(&manifests[3])?);

        let [listed_name, unlisted_name] = ["listed", "unlisted"].map(|it| format!("{it}.{}.example", tenant.name));
        dns::publish(&listed_name, &dns::record(ALSO_LISTED))?;
        dns::publish(&unlisted_name, &dns::record(UNLISTED))?;
        Ok(Self {
            own_service: tenant.expose(&far_sibling, PORT)?,
            neighbours_service: neighbour.expose(&near_neighbour, PORT)?,
            outside: Server::outside()?,
            pod,
            far_sibling,
            near_neighbour,
            far_neighbour,
            listed_name,
            unlisted_name,
            tenant,
            neighbour,
        })
    }

    /// Gives the tenant a rule by address and one by name, without waiting.
    pub fn apply_rules(&self) -> Result<[Object; 2]> {
        let rules = [self.tenant.rule("addresses"), self.tenant.rule("name")];
        rules[0].apply(json!({"cidrs": ([&LISTED[..], &LISTED_BY_SECOND_LINK].concat())}))?;
        rules[1].apply(json!({"hosts": [self.listed_name]}))?;
        Ok(rules)
    }

    pub fn pods_are_ready(&self) -> Result<()> {
        for tenant in [&self.tenant, &self.neighbour] {
            tenant.kubectl(&["wait", "pod/near", "pod/far", "--for=condition=Ready", "--timeout=0"])?;
        }
        Ok(())
    }
}

/// The manifest of a pod that is Ready while the kubelet can connect to its echo server.
pub fn serving_pod(tenant: &Tenant, name: &str, node: &str) -> Value {
    let mut manifest = tenant.pod_manifest(name, node);
    let container = &mut manifest["spec"]["containers"][0];
    container["command"] = json!(["probe", "serve", PORT.to_string()]);
    container["readinessProbe"] =
        json!({"tcpSocket": {"port": PORT}, "periodSeconds": 1, "timeoutSeconds": 2, "failureThreshold": 2});
    manifest
}

/// The echo server of the pod, or behind the Service, that has these addresses.
pub fn echo_at(addresses: [IpAddr; 2]) -> [SocketAddr; 2] {
    addresses.map(|address| SocketAddr::new(address, PORT))
}

/// A server of `outside` at each address that no rule lists.
pub fn unlisted_at(server: &Server) -> Vec<SocketAddr> {
    [&server.at(UNLISTED)[..], &server.at(UNLISTED_BY_SECOND_LINK)].concat()
}
