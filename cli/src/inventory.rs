//! The objects that verdicts are worked out from, whether they come from a cluster or from files.

mod compile;
mod files;
mod live;
pub mod pod;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Node, Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::{Client, Resource, ResourceExt};
use postern_compiler::{Preview, Settings};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::internal::{ClusterAddresses, Fabric};
use postern_crds::v1alpha1::{ForwardingPolicy, TenantEgressRule};
use postern_crds::{Tenant, WireGuardPeer};
use postern_policy::federation::{Settings as DecisionSettings, SettingsFile};
use postern_policy::private::AddressPlan;
use postern_policy::rules::{Labels, Policy};
use postern_policy::{Caller, Cidr, Cluster, HostName, NameScope};

pub use self::compile::Compilation;
use crate::cluster::Access;

/// The ConfigMap with the decision service's settings, and its key.
const DECISION_SETTINGS: &str = "postern-authz";
const DECISION_SETTINGS_KEY: &str = "settings.yaml";

#[derive(Debug, Default)]
pub struct Inventory {
    pub cluster: Cluster,
    /// Whether an object that is not here does not exist. Files may be only a part of what a cluster holds.
    pub is_live: bool,
    pub tenants: Vec<Tenant>,
    /// Of the UIDs that several Tenants ask for, those that a Plan was seen to have.
    pub uid_holders: BTreeMap<u32, String>,
    pub rules: Vec<TenantEgressRule>,
    pub policies: Vec<ForwardingPolicy>,
    pub peers: Vec<WireGuardPeer>,
    pub bridges: Vec<NetworkBridge>,
    pub grants: Vec<FederationGrant>,
    pub decision_settings: Option<DecisionSettings>,
    pub pods: Vec<Pod>,
    /// From a cluster, only if a selector asks for their labels.
    pub namespaces: Vec<Namespace>,
    pub services: Vec<Service>,
    pub endpoints: Vec<EndpointSlice>,
    /// Only if a node port may concern the question.
    pub nodes: Vec<Node>,
    /// What the operator tells the nodes, if that could be read.
    pub addresses: Option<ClusterAddresses>,
    pub fabric: Option<Fabric>,
    /// The chart's defaults, with what the flags or the cluster say otherwise.
    pub settings: Settings,
    /// That of the flag, or else the cluster's.
    pub cluster_domain: Option<HostName>,
    /// The cluster-scoped kinds that the user may not list.
    pub hidden: Vec<String>,
    /// What could not be read, in words for the user.
    pub gaps: Vec<String>,
    pub compilation: OnceCell<Compilation>,
}

/// What only a cluster knows. Each replaces what it says, or else the chart's default.
#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Facts about the cluster")]
pub struct Facts {
    /// The range that ClusterIPs come from; may be repeated
    #[arg(long = "service-cidr", value_name = "CIDR", value_delimiter = ',')]
    service_ranges: Vec<Cidr>,
    /// A DNS server whose port 53 every caller may reach; may be repeated
    #[arg(long = "resolver", value_name = "ADDRESS", value_delimiter = ',')]
    resolvers: Vec<IpAddr>,
    /// The domain of Services' names [default: cluster.local]
    #[arg(long, value_name = "DOMAIN")]
    cluster_domain: Option<HostName>,
    /// The chart's clusterId, which private addresses are made from [default: postern]
    #[arg(long, value_name = "ID")]
    cluster_id: Option<String>,
    /// The chart's gateway.ipv4Pool, which no bridge may claim [default: 10.250.0.0/16]
    #[arg(long, value_name = "CIDR", value_parser = Settings::parse_ipv4_pool)]
    gateway_ipv4_pool: Option<Cidr>,
    /// The chart's limits.peersPerTenant [default: 1000]
    #[arg(long, value_name = "COUNT")]
    max_peers_per_tenant: Option<usize>,
    /// The chart's limits.grantsPerTenant [default: 1000]
    #[arg(long, value_name = "COUNT")]
    max_grants_per_tenant: Option<usize>,
    /// A namespace that is never a subject, besides kube-system [default: postern-system]
    #[arg(long = "exempt-namespace", value_name = "NAME", value_delimiter = ',')]
    exempt_namespaces: Vec<String>,
}

impl Facts {
    fn chart_defaults() -> Cluster {
        let defaults = Settings::default();
        Cluster {
            exempt_namespaces: defaults.all_exempt_namespaces(),
            private: Some(AddressPlan::new(&defaults.cluster_id)),
            ..Cluster::default()
        }
    }

    fn amend_settings(&self, settings: Settings) -> Settings {
        Settings {
            gateway_ipv4_pool: self.gateway_ipv4_pool.unwrap_or(settings.gateway_ipv4_pool),
            max_peers_per_tenant: self.max_peers_per_tenant.unwrap_or(settings.max_peers_per_tenant),
            max_grants_per_tenant: self.max_grants_per_tenant.unwrap_or(settings.max_grants_per_tenant),
            ..settings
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
    /// Reads the files or, with none, begins to read the cluster, whose client then fetches the rest.
    pub async fn open(files: &[PathBuf], access: &Access, facts: &Facts) -> Result<(Self, Option<Client>)> {
        if files.is_empty() {
            let client = access.connect().await?;
            Ok((Self::fetch(&client, facts).await?, Some(client)))
        } else {
            Ok((Self::read(files, access.offline_namespace(), facts)?, None))
        }
    }

    /// The objects are compiled on the first call, so all of them must have been fetched by then.
    pub fn compilation(&self) -> &Compilation {
        self.compilation.get_or_init(|| Compilation::of(self))
    }

    pub fn preview(&self) -> &Preview {
        &self.compilation().preview
    }

    fn take_decision_settings(&mut self, object: &ConfigMap) -> Result<(), String> {
        let text = object.data.as_ref().and_then(|data| data.get(DECISION_SETTINGS_KEY));
        let settings = text.map(|text| serde_saphyr::from_str::<SettingsFile>(text).map(|file| file.gate)).transpose();
        self.decision_settings = settings.map_err(|error| error.without_snippet().to_string())?;
        Ok(())
    }

    /// A node's own search domains are not known here.
    pub fn name_scope(&self) -> NameScope {
        let pod_ranges = self.addresses.iter().flat_map(|it| it.pod_ranges.iter());
        NameScope {
            cluster_domain: self.cluster_domain.clone(),
            internal_ranges: self.cluster.service_ranges.iter().chain(pod_ranges).collect(),
            ..NameScope::default()
        }
    }

    pub fn namespace_labels(&self, name: &str) -> Labels {
        self.compilation().snapshot.namespace_labels(name)
    }

    /// Whether a policy applies to the caller, by its principals and by its namespace's labels.
    pub fn applies(&self, policy: &Policy, caller: &Caller) -> bool {
        policy.applies(caller, caller.tenant.as_deref().map(|name| self.namespace_labels(name)).as_ref())
    }

    /// Whether a rule or a policy names pods by their labels.
    pub fn names_pods(&self) -> bool {
        let mut of_policies =
            self.policies.iter().flat_map(|policy| &policy.spec.rules).filter_map(|it| it.target.as_ref());
        self.rules.iter().any(|rule| !rule.spec.pods.is_empty()) || of_policies.any(|it| !it.pods.is_empty())
    }

    pub fn is_exempt(&self, namespace: &str) -> bool {
        self.cluster.exempt_namespaces.contains(namespace)
    }

    /// A Tenant named after an exempt namespace has no effect.
    pub fn tenant(&self, name: &str) -> Option<&Tenant> {
        if self.is_exempt(name) { None } else { self.tenants.iter().find(|tenant| tenant.name_any() == name) }
    }

    pub fn scopes(&self, tenant: &str) -> Vec<String> {
        self.tenant(tenant).map(|tenant| tenant.spec.scopes()).unwrap_or_default()
    }

    pub fn holder_of(&self, uid: u32) -> Option<&Tenant> {
        self.tenant(self.preview().holder_of(uid)?)
    }
}

pub fn in_namespace<'a, K: Resource>(objects: &'a [K], namespace: &str) -> impl Iterator<Item = &'a K> {
    objects.iter().filter(move |object| object.meta().namespace.as_deref() == Some(namespace))
}

pub fn named<'a, K: Resource>(objects: &'a [K], namespace: &str, name: &str) -> Option<&'a K> {
    in_namespace(objects, namespace).find(|object| object.meta().name.as_deref() == Some(name))
}
