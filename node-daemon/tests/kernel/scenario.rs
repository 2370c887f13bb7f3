//! Users' objects, and what they come to on the lab's node.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::Resource;
use postern_compiler::{ClusterPod, EndpointsView, GroupIndex, ServiceView, Settings, Snapshot, namespace_labels};
use postern_crds::Tenant;
use postern_crds::internal::Subject;
use postern_crds::v1alpha1::egress::{self, Allowlists};
use postern_crds::v1alpha1::{ForwardingPolicy, TenantEgressRule};
use postern_node::rules::applied::{PodMetadata, PolicyState, TenantState, Update};
use postern_policy::rules::{Allowlist, Group, Groups, Labels};
use postern_runtime::Key;
use serde::de::DeserializeOwned;
use serde_json::{Value, from_value, json};

use crate::lab::{PODS, local_pods, node_state, pod_addresses};

/// Each with its UID and its scope.
pub const TENANTS: [(&str, u32, &str); 3] =
    [("acme", 5000, "tier:gold"), ("beta", 5001, "tier:free"), ("solo", 65533, "tier:gold")];

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    /// Specs, by namespace and name.
    pub rules: BTreeMap<(&'static str, String), Value>,
    pub policies: BTreeMap<String, Value>,
    /// The value of the label `tier` of each of [`PODS`], if it has one.
    pub pod_tiers: [Option<&'static str>; PODS.len()],
    /// The same for each namespace.
    pub namespace_tiers: BTreeMap<&'static str, &'static str>,
    /// The endpoints of both Services, which listen on port 8080.
    pub endpoints: Vec<&'static str>,
}

impl Scenario {
    pub fn with_rule(mut self, tenant: &'static str, spec: Value) -> Self {
        self.rules.insert((tenant, format!("rule-{}", self.rules.len())), spec);
        self
    }

    pub fn with_policy(mut self, spec: Value) -> Self {
        self.policies.insert(format!("policy-{}", self.policies.len()), spec);
        self
    }

    pub fn rules_of(&self, tenant: &str) -> Vec<TenantEgressRule> {
        let own = self.rules.iter().filter(|((namespace, _), _)| *namespace == tenant);
        own.map(|((_, name), spec)| {
            let mut rule = TenantEgressRule::new(name, from_value(spec.clone()).unwrap());
            rule.metadata.namespace = Some(tenant.into());
            rule
        })
        .collect()
    }

    pub fn policy(&self, name: &str) -> Option<ForwardingPolicy> {
        self.policies.get(name).map(|spec| ForwardingPolicy::new(name, from_value(spec.clone()).unwrap()))
    }

    /// All objects, as one manifest.
    pub fn manifest(&self) -> String {
        let tenants = TENANTS.map(|(name, uid, scope)| {
            json!(Tenant::new(name, from_value(json!({"uid": uid, "scopes": [scope]})).unwrap()))
        });
        let rules = TENANTS.iter().flat_map(|tenant| self.rules_of(tenant.0)).map(|rule| json!(rule));
        let policies = self.policies.keys().map(|name| json!(self.policy(name)));
        let all = tenants.into_iter().chain(rules).chain(policies).chain(self.surroundings());
        all.map(|object| format!("---\n{object}\n")).collect()
    }

    fn pod_labels(&self, pod: usize) -> Value {
        self.pod_tiers[pod].map_or(json!({"app": PODS[pod].1}), |tier| json!({"app": PODS[pod].1, "tier": tier}))
    }

    fn namespace_labels(&self, name: &str) -> Value {
        self.namespace_tiers.get(name).map_or(json!({}), |tier| json!({"tier": tier}))
    }

    /// The namespaces, pods and Services that rules can name.
    fn surroundings(&self) -> Vec<Value> {
        let core = |kind: &str, metadata: Value, spec: Value, status: Value| json!({"apiVersion": "v1", "kind": kind, "metadata": metadata, "spec": spec, "status": status});
        let mut objects = Vec::from_iter(["acme", "beta", "solo", "kube-system"].map(|name| {
            core("Namespace", json!({"name": name, "labels": self.namespace_labels(name)}), json!({}), json!({}))
        }));
        for (pod, (namespace, name)) in PODS.into_iter().enumerate() {
            let metadata = json!({"name": name, "namespace": namespace, "labels": self.pod_labels(pod)});
            let status = json!({"podIPs": pod_addresses(pod).map(|address| json!({"ip": address}))});
            objects.push(core("Pod", metadata, json!({"serviceAccountName": name, "containers": []}), status));
        }
        let balancer = json!({"loadBalancer": {"ingress": [{"ip": "192.0.2.77"}, {"ip": "2001:db8::77"}]}});
        for (namespace, addresses, status) in
            [("acme", json!(["10.96.0.5", "fd00:96::5"]), json!({})), ("beta", json!(["10.96.0.6"]), balancer)]
        {
            let ports = json!([{"name": "a", "port": 80}, {"name": "b", "port": 80, "protocol": "UDP"}, {"name": "c", "port": 443}]);
            let metadata =
                json!({"name": "api", "namespace": namespace, "labels": {"kubernetes.io/service-name": "api"}});
            objects.push(core("Service", metadata.clone(), json!({"clusterIPs": addresses, "ports": ports}), status));
            objects.push(json!({
                "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "metadata": metadata, "addressType": "IPv4",
                "endpoints": Vec::from_iter(self.endpoints.iter().map(|address| json!({"addresses": [address]}))),
                "ports": [{"name": "a", "port": 8080}, {"name": "b", "port": 8080, "protocol": "UDP"}],
            }));
        }
        objects
    }

    /// What the operator would put into the groups' Rosters.
    fn members<'a>(&self, groups: impl Iterator<Item = &'a Group>) -> Groups {
        let (mut snapshot, settings, objects) = (Snapshot::default(), &Settings::default(), self.surroundings());
        snapshot.insert_all(of_kind(&objects, namespace_labels), settings);
        snapshot.insert_all(of_kind(&objects, |it: Pod| ClusterPod::from(it)), settings);
        snapshot.insert_all(of_kind(&objects, |it: Service| ServiceView::from(it)), settings);
        snapshot.insert_all(of_kind(&objects, |it: EndpointSlice| EndpointsView::from(it)), settings);
        let mut index = GroupIndex::default();
        let rosters =
            index.set(&Subject::Cluster, groups).into_iter().map(|name| index.roster(&name, &snapshot.caches));
        rosters.flatten().map(|roster| (roster.group, roster.members)).collect()
    }

    pub fn tenant_state(&self, name: &str) -> TenantState {
        let known = TENANTS.iter().find(|tenant| tenant.0 == name);
        let mut pods = local_pods(name);
        for pod in &mut pods {
            let index = PODS.iter().position(|&it| it == (name, pod.name.as_str())).unwrap();
            let (workload, labels) = (format!("Pod/{}", pod.name), from_value(self.pod_labels(index)).unwrap());
            pod.metadata = Some(Arc::new(PodMetadata { uid: index.to_string(), workload, labels }));
        }
        let lists = Allowlists::from_iter(egress::admit(&self.rules_of(name)));
        TenantState {
            namespace_labels: Some(Labels::of_namespace(name, from_value(self.namespace_labels(name)).unwrap())),
            groups: self.members(lists.enforced.iter().chain(&lists.audit).flat_map(Allowlist::groups)),
            audit: lists.audit.map(Arc::new),
            uid: known.map(|tenant| tenant.1),
            scopes: Vec::from_iter(known.map(|tenant| tenant.2.to_owned())),
            egress: lists.enforced.map(Arc::new),
            members: Arc::new(pods.iter().map(|pod| pod.address).collect()),
            pods,
            ..TenantState::default()
        }
    }

    pub fn tenant_update(&self, name: &str) -> Update {
        Update::Tenant(name.into(), Some(Arc::new(self.tenant_state(name))))
    }

    pub fn policy_update(&self, name: &str) -> Update {
        Update::Policy(name.into(), self.policy_state(name).map(Arc::new))
    }

    pub fn policy_state(&self, name: &str) -> Option<PolicyState> {
        let policy = self.policy(name)?.policy().unwrap();
        let groups = self.members(policy.groups());
        Some(PolicyState::new(policy).with_groups(groups))
    }

    pub fn all_updates(&self) -> Vec<Update> {
        let tenants = TENANTS.iter().map(|tenant| tenant.0).chain(["kube-system"]).map(|name| self.tenant_update(name));
        let policies = self.policies.keys().map(|name| self.policy_update(name));
        [Update::Node(Arc::new(node_state()))].into_iter().chain(tenants).chain(policies).collect()
    }
}

/// The objects of one kind, as a watch would list them.
pub fn of_kind<K: Resource<DynamicType = ()> + DeserializeOwned, View>(
    objects: &[Value],
    view: impl Fn(K) -> View,
) -> Vec<(Key, View)> {
    let own = objects.iter().enumerate().filter(|(_, object)| object["kind"] == *K::kind(&()));
    let stored = own.map(|(position, object)| {
        let mut object: K = from_value(object.clone()).unwrap();
        object.meta_mut().resource_version = Some((position + 1).to_string());
        (Key::of(&object), view(object))
    });
    stored.collect()
}
