//! An inventory read from a cluster, in parts, since most questions need few of its objects.

use std::collections::BTreeMap;
use std::fmt::Debug;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::{ConfigMap, Namespace};
use kube::{Api, Client, Resource, ResourceExt};
use postern_compiler::Settings;
use postern_crds::Tenant;
use postern_crds::internal::{
    CLUSTER_ROSTER, ClusterAddresses, ClusterContent, Document, Plan, Roster, Subject, TenantPlan,
};
use postern_crds::service::service_ports;
use postern_policy::Cidr;
use serde::de::DeserializeOwned;

use super::{DECISION_SETTINGS, Facts, Inventory};
use crate::cluster::{is_forbidden, list_all, namespaced};
use crate::errors::causes;

impl Inventory {
    /// Reads what belongs to no namespace.
    pub async fn fetch(client: &Client, facts: &Facts) -> Result<Self> {
        let mut hidden = Vec::new();
        let tenants: Vec<Tenant> = list_visible(client, &mut hidden).await?;
        let policies = list_visible(client, &mut hidden).await?;
        let bridges = list_visible(client, &mut hidden).await?;
        let mut gaps = Vec::new();
        if !hidden.is_empty() {
            let kinds = hidden.join(", ");
            gaps.push(format!(
                "you may not list {kinds}, which may deny more: the ClusterRole postern-explain shows them"
            ));
        }
        let planned = read::<Plan, ClusterContent>(client, &Subject::Cluster.to_string()).await;
        let ClusterContent { mut cluster, fabric, .. } = planned.unwrap_or_else(|error| {
            let cause = if is_forbidden(&error) { "you may not read them".into() } else { causes(&error) };
            gaps.push(format!("the Service ranges, resolvers and clusterId are not the cluster's own: {cause}"));
            ClusterContent { cluster: Facts::chart_defaults(), ..ClusterContent::default() }
        });
        let addresses = read::<Roster, ClusterAddresses>(client, CLUSTER_ROSTER).await.ok();
        cluster.resolvers.extend(addresses.iter().flat_map(|it| &it.dns_endpoints));
        // The cluster's limits cannot be read. The status of an object that is past one says so.
        let mut settings =
            Settings { max_peers_per_tenant: usize::MAX, max_grants_per_tenant: usize::MAX, ..Settings::default() };
        if let Some(fabric) = &fabric {
            settings.gateway_ipv4_pool = fabric.vpn_pool;
        }
        Ok(Self {
            cluster: facts.amend(cluster),
            cluster_domain: facts.cluster_domain.clone().or_else(|| addresses.as_ref()?.domain.clone()),
            addresses,
            settings: facts.amend_settings(settings),
            fabric,
            uid_holders: uid_holders(client, &tenants).await,
            is_live: true,
            tenants,
            policies,
            bridges,
            hidden,
            gaps,
            ..Self::default()
        })
    }

    /// Reads the rules and the pods of one tenant, or of all.
    pub async fn fetch_tenant(&mut self, client: &Client, namespace: Option<&str>) -> Result<()> {
        self.rules = list_all(namespaced(client, namespace)).await?;
        self.pods = list_all(namespaced(client, namespace)).await?;
        Ok(())
    }

    /// Reads all pods, if a rule or a policy names some or they are `wanted` anyway, as far as the user may.
    pub async fn fetch_all_pods(&mut self, client: &Client, wanted: bool) {
        if wanted || self.names_pods() {
            match list_all(Api::all(client.clone())).await {
                Ok(pods) => self.pods = pods,
                Err(error) => {
                    self.gaps.push(format!("the address is taken to be no other namespace's pod: {}", causes(&error)))
                }
            }
        }
    }

    /// Reads the namespaces if a selector asks for their labels, or only `own` if the user may see no more.
    pub async fn fetch_namespaces(&mut self, client: &Client, own: Option<&str>) {
        if self.names_pods() || self.policies.iter().any(|policy| policy.spec.namespace_selector.is_some()) {
            let api = Api::<Namespace>::all(client.clone());
            self.namespaces = list_all(api.clone()).await.unwrap_or_default();
            if let Some(own) = own.filter(|_| self.namespaces.is_empty()) {
                self.namespaces.extend(api.get(own).await);
            }
        }
    }

    pub async fn fetch_peers(&mut self, client: &Client, namespace: Option<&str>) -> Result<()> {
        self.peers = list_all(namespaced(client, namespace)).await?;
        Ok(())
    }

    pub async fn fetch_grants(&mut self, client: &Client, namespace: Option<&str>) -> Result<()> {
        self.grants = list_all(namespaced(client, namespace)).await?;
        Ok(())
    }

    /// Postern's own namespace is one of the exempt ones. The settings stay unknown if the user may not read them.
    pub async fn fetch_decision_settings(&mut self, client: &Client) {
        for namespace in self.cluster.exempt_namespaces.clone() {
            if let Ok(found) = Api::<ConfigMap>::namespaced(client.clone(), &namespace).get(DECISION_SETTINGS).await {
                let error = self.take_decision_settings(&found).err();
                return self.gaps.extend(error.map(|error| format!("the ConfigMap {DECISION_SETTINGS}: {error}")));
            }
        }
    }

    /// Reads every Service and its endpoints, or only those of `own` if the user may see no more.
    pub async fn fetch_services(&mut self, client: &Client, own: Option<&str>) -> Result<()> {
        let mut namespace = None;
        self.services = match list_all(namespaced(client, namespace)).await {
            Err(error) if own.is_some() && is_forbidden(&error) => {
                self.gaps.push("you may not list other namespaces' Services".into());
                namespace = own;
                list_all(namespaced(client, namespace)).await?
            }
            listed => listed?,
        };
        self.endpoints = list_all(namespaced(client, namespace)).await?;
        // Whoever may not read the cluster's ranges still knows the ClusterIPs that are in use.
        if self.cluster.service_ranges.is_empty() {
            let ports = self.services.iter().flat_map(service_ports);
            self.cluster.service_ranges = ports.map(|port| Cidr::from(port.address)).collect();
        }
        Ok(())
    }

    /// Reads the Nodes, if a Service has `port` as a node port.
    pub async fn fetch_nodes_with_port(&mut self, client: &Client, port: Option<u16>) {
        let mut ports = self.services.iter().filter_map(|it| it.spec.as_ref()?.ports.as_ref()).flatten();
        if port.is_some() && ports.any(|it| it.node_port == port.map(i32::from)) {
            match list_all(Api::all(client.clone())).await {
                Ok(nodes) => self.nodes = nodes,
                Err(error) => self.gaps.push(format!("the address is taken to be no node's: {}", causes(&error))),
            }
        }
    }
}

/// A namespace's own administrator may list no cluster-scoped kind. Each such kind is added to `hidden`.
async fn list_visible<K>(client: &Client, hidden: &mut Vec<String>) -> Result<Vec<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned,
{
    match list_all(Api::all(client.clone())).await {
        Err(error) if is_forbidden(&error) => {
            hidden.push(K::plural(&()).into());
            Ok(Vec::new())
        }
        listed => listed,
    }
}

/// Of the Tenants that share their UID with another, those whose Plans have it. Statuses may be behind.
async fn uid_holders(client: &Client, tenants: &[Tenant]) -> BTreeMap<u32, String> {
    let mut by_uid: BTreeMap<u32, Vec<String>> = BTreeMap::new();
    for tenant in tenants {
        if let Ok(Some(uid)) = tenant.spec.uid() {
            by_uid.entry(uid).or_default().push(tenant.name_any());
        }
    }
    let mut holders = BTreeMap::new();
    for name in by_uid.into_values().filter(|rivals| rivals.len() > 1).flatten() {
        let plan = read::<Plan, TenantPlan>(client, &Subject::Tenant(name.clone()).to_string()).await;
        if let Ok(TenantPlan { user: Some(user), .. }) = plan {
            holders.insert(user.uid, name);
        }
    }
    holders
}

/// What a Plan or a Roster says.
async fn read<K, Content>(client: &Client, name: &str) -> Result<Content>
where
    K: Document + Clone + Debug + DeserializeOwned,
    Content: DeserializeOwned,
{
    let api = Api::<K>::all(client.clone());
    let head = std::mem::take(api.get(name).await?.document());
    let mut text = head.content;
    for name in &head.continued_in {
        text += &api.get(name).await?.document().content;
    }
    serde_json::from_str(&text).context("the operator is of another version")
}
