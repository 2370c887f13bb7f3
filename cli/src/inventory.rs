//! The objects that verdicts are worked out from, whether they come from a cluster or from files.

mod files;
mod live;

use std::net::IpAddr;

use clap::Args;
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{Resource, ResourceExt};
use postern_crds::{ForwardingPolicy, Tenant, TenantEgressRule, WireGuardPeer};
use postern_policy::private::AddressPlan;
use postern_policy::{Cidr, Cluster};

#[derive(Debug, Default)]
pub struct Inventory {
    pub cluster: Cluster,
    /// Whether an object that is not here does not exist. Files may be only a part of what a cluster holds.
    pub is_live: bool,
    /// The oldest first.
    pub tenants: Vec<Tenant>,
    pub rules: Vec<TenantEgressRule>,
    pub policies: Vec<ForwardingPolicy>,
    pub peers: Vec<WireGuardPeer>,
    pub pods: Vec<Pod>,
    pub services: Vec<Service>,
    pub endpoints: Vec<EndpointSlice>,
    /// What could not be read, in words for the user.
    pub gaps: Vec<String>,
}

/// What only a cluster knows. Each replaces what it says, or else the chart's default.
#[derive(Debug, Args)]
#[command(next_help_heading = "Facts about the cluster")]
pub struct Facts {
    /// The range that ClusterIPs come from; may be repeated
    #[arg(long = "service-cidr", value_name = "CIDR", value_delimiter = ',')]
    service_ranges: Vec<Cidr>,
    /// A DNS server whose port 53 every caller may reach; may be repeated
    #[arg(long = "resolver", value_name = "ADDRESS", value_delimiter = ',')]
    resolvers: Vec<IpAddr>,
    /// The chart's clusterId, which private addresses are made from [default: postern]
    #[arg(long, value_name = "ID")]
    cluster_id: Option<String>,
    /// A namespace that is never a subject, besides kube-system [default: postern-system]
    #[arg(long = "exempt-namespace", value_name = "NAME", value_delimiter = ',')]
    exempt_namespaces: Vec<String>,
}

impl Facts {
    fn chart_defaults() -> Cluster {
        Cluster {
            exempt_namespaces: ["kube-system".into(), "postern-system".into()].into(),
            private: Some(AddressPlan::new("postern")),
            ..Cluster::default()
        }
    }

    fn amend(&self, mut cluster: Cluster) -> Cluster {
        if !self.service_ranges.is_empty() {
            cluster.service_ranges = self.service_ranges.clone().into();
        }
        if !self.resolvers.is_empty() {
            cluster.resolvers = self.resolvers.iter().copied().collect();
        }
        if !self.exempt_namespaces.is_empty() {
            cluster.exempt_namespaces = self.exempt_namespaces.iter().cloned().chain(["kube-system".into()]).collect();
        }
        cluster.private = self.cluster_id.as_deref().map(AddressPlan::new).or(cluster.private);
        cluster
    }
}

impl Inventory {
    pub fn is_exempt(&self, namespace: &str) -> bool {
        self.cluster.exempt_namespaces.contains(namespace)
    }

    /// A Tenant named after an exempt namespace has no effect.
    pub fn tenant(&self, name: &str) -> Option<&Tenant> {
        self.tenants.iter().find(|tenant| tenant.name_any() == name).filter(|_| !self.is_exempt(name))
    }

    /// Of two Tenants that ask for one UID, the older has it.
    pub fn holder_of(&self, uid: u32) -> Option<&Tenant> {
        self.tenants.iter().find(|tenant| tenant.spec.uid() == Ok(Some(uid)) && !self.is_exempt(&tenant.name_any()))
    }

    pub fn uid_of(&self, tenant: &str) -> Option<u32> {
        let asked = self.tenant(tenant)?.spec.uid().ok()??;
        (self.holder_of(asked)?.name_any() == tenant).then_some(asked)
    }
}

pub fn in_namespace<'a, K: Resource>(objects: &'a [K], namespace: &str) -> impl Iterator<Item = &'a K> {
    objects.iter().filter(move |object| object.meta().namespace.as_deref() == Some(namespace))
}

pub fn named<'a, K: Resource>(objects: &'a [K], namespace: &str, name: &str) -> Option<&'a K> {
    in_namespace(objects, namespace).find(|object| object.meta().name.as_deref() == Some(name))
}
