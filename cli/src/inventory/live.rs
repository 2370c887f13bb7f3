//! An inventory read from a cluster, in parts, since most questions need few of its objects.

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client, ResourceExt};
use postern_crds::Tenant;
use postern_crds::internal::{ClusterContent, Plan, Subject};
use postern_crds::status::Reason;
use postern_policy::Cluster;

use super::{DECISION_SETTINGS, Facts, Inventory};
use crate::cluster::{FORBIDDEN, list_all, namespaced, refusal};
use crate::output::causes;
use crate::status::Readiness;

impl Inventory {
    /// Reads what belongs to no namespace.
    pub async fn fetch(client: &Client, facts: &Facts) -> Result<Self> {
        let mut tenants: Vec<Tenant> = list_all(Api::all(client.clone())).await?;
        // Creation times have whole seconds. Between equals, the operator has said who came first.
        tenants.sort_by_cached_key(|tenant| {
            let readiness = Readiness::of(tenant.status.as_ref().map(|it| &it.common), tenant.metadata.generation);
            (readiness.reason == Reason::Conflict.to_string(), tenant.creation_timestamp())
        });
        let policies = list_all(Api::all(client.clone())).await?;
        let bridges = list_all(Api::all(client.clone())).await?;
        let mut gaps = Vec::new();
        let cluster = planned_facts(client).await.unwrap_or_else(|error| {
            let cause = causes(&error);
            gaps.push(format!("the Service ranges, resolvers and clusterId are not the cluster's own: {cause}"));
            Facts::chart_defaults()
        });
        Ok(Self { cluster: facts.amend(cluster), is_live: true, tenants, policies, bridges, gaps, ..Self::default() })
    }

    /// Reads the rules and the pods of one tenant, or of all.
    pub async fn fetch_tenant(&mut self, client: &Client, namespace: Option<&str>) -> Result<()> {
        self.rules = list_all(namespaced(client, namespace)).await?;
        self.pods = list_all(namespaced(client, namespace)).await?;
        Ok(())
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
            Err(error) if own.is_some() && error.downcast_ref().and_then(refusal) == Some(FORBIDDEN) => {
                self.gaps.push("you may not list other namespaces' Services".into());
                namespace = own;
                list_all(namespaced(client, namespace)).await?
            }
            listed => listed?,
        };
        self.endpoints = list_all(namespaced(client, namespace)).await?;
        Ok(())
    }
}

async fn planned_facts(client: &Client) -> Result<Cluster> {
    let plans = Api::<Plan>::all(client.clone());
    let head = plans.get(&Subject::Cluster.to_string()).await?.spec.document;
    let mut text = head.content;
    for name in &head.continued_in {
        text += &plans.get(name).await?.spec.document.content;
    }
    let content: ClusterContent = serde_json::from_str(&text).context("the operator is of another version")?;
    Ok(content.cluster)
}
