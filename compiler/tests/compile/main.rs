//! Manifests in; Plans, problems and effects out.
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod effects;
mod federation;
mod groups;
mod peers;
mod staleness;
mod tenants;
mod transit;

use jiff::Timestamp;
use kube::Resource;
use postern_compiler::{
    ClusterNode, ClusterPod, EndpointsView, Event, Kind, Preview, ServiceView, Settings, Snapshot, Stale, UserObject,
    namespace_labels, service_ranges,
};
use postern_crds::internal::Subject;
use postern_runtime::{Change, Key};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

const NOW: Timestamp = Timestamp::constant(1_900_000_000, 0);

const BASE: &str = "
- {kind: ServiceCIDR, name: kubernetes, spec: {cidrs: [10.96.0.0/16]}}
- kind: Node
  name: gateway-1
  labels: {postern.dev/role: gateway}
  spec: {podCIDRs: [10.244.1.0/24]}
  status: {addresses: [{type: InternalIP, address: 172.30.0.14}]}
- {kind: Node, name: db-1, labels: {postern.dev/role: database}}
";

/// Objects, each a second younger than the one before.
struct Cluster {
    settings: Settings,
    snapshot: Snapshot,
    applied: i64,
}

impl Cluster {
    /// Has a gateway, a database node and a Service range besides `manifests`.
    fn with(manifests: &str) -> Self {
        Self::with_settings(Settings::default(), manifests)
    }

    fn with_settings(settings: Settings, manifests: &str) -> Self {
        let mut cluster = Self { settings, snapshot: Snapshot::default(), applied: 0 };
        cluster.apply(BASE);
        cluster.apply(manifests);
        cluster
    }

    /// Takes a YAML list. An item has `name: NAMESPACE/NAME` and `labels` in place of its metadata, and `delete: true`
    /// deletes it.
    fn apply(&mut self, manifests: &str) -> Stale {
        let mut stale = Stale::default();
        for mut object in serde_saphyr::from_str::<Vec<Value>>(manifests).unwrap() {
            self.applied += 1;
            let key = Key::parse(object["name"].as_str().unwrap());
            object["metadata"] = json!({
                "name": key.name, "namespace": key.namespace, "uid": key.to_string(), "labels": object["labels"],
                "generation": self.applied, "resourceVersion": self.applied.to_string(),
                "creationTimestamp": Timestamp::from_second(NOW.as_second() - 10_000 + self.applied).unwrap(),
            });
            let event = match object["kind"].as_str().unwrap() {
                "Tenant" => event(object, |it: postern_crds::Tenant| UserObject::new(Kind::Tenant, it)),
                "TenantEgressRule" => {
                    event(object, |it: postern_crds::v1alpha1::TenantEgressRule| UserObject::new(Kind::EgressRule, it))
                }
                "ForwardingPolicy" => {
                    event(object, |it: postern_crds::v1alpha1::ForwardingPolicy| UserObject::new(Kind::Policy, it))
                }
                "WireGuardPeer" => event(object, |it: postern_crds::WireGuardPeer| UserObject::new(Kind::Peer, it)),
                "NetworkBridge" => {
                    event(object, |it: postern_crds::federation::NetworkBridge| UserObject::new(Kind::Bridge, it))
                }
                "FederationGrant" => {
                    event(object, |it: postern_crds::federation::FederationGrant| UserObject::new(Kind::Grant, it))
                }
                "Node" => event(object, |node| ClusterNode::new(node, &self.settings)),
                "NodeReport" => event(object, |report: postern_crds::v1alpha1::NodeReport| report.spec),
                "Pod" => event(object, |pod: k8s_openapi::api::core::v1::Pod| ClusterPod::from(pod)),
                "Namespace" => event(object, namespace_labels),
                "EndpointSlice" => {
                    event(object, |it: k8s_openapi::api::discovery::v1::EndpointSlice| EndpointsView::from(it))
                }
                "Service" => event(object, |service: k8s_openapi::api::core::v1::Service| ServiceView::from(service)),
                "ServiceCIDR" => event(object, service_ranges),
                other => panic!("the compiler reads no {other}"),
            };
            self.snapshot.apply(event, &self.settings, &mut stale, &mut |_, _| {});
        }
        stale
    }

    fn preview(&self) -> Preview {
        Preview::of(&self.snapshot, &self.settings, NOW)
    }

    /// The Plan of this name as it is stored, or null.
    fn plan(&self, name: &str) -> Value {
        json!(self.preview().plans.get(&Subject::of_plan(name).unwrap()))
    }

    /// Each as `NAME REASON: MESSAGE`.
    fn problems(&self) -> Vec<String> {
        let objects = self.preview().objects.into_values();
        objects
            .filter_map(|it| it.problem.map(|found| format!("{} {}: {}", it.id.key, found.reason, found.message)))
            .collect()
    }
}

fn event<K: Resource<DynamicType = ()> + DeserializeOwned, View>(mut object: Value, view: impl Fn(K) -> View) -> Event
where
    Event: From<Change<View>>,
{
    object["apiVersion"] = json!(K::api_version(&()));
    let is_deleted = object["delete"] == true;
    let object: K = serde_json::from_value(object).unwrap();
    let (key, view) = (Key::of(&object), view(object));
    if is_deleted { Change::Remove(key, view) } else { Change::Upsert(key, view) }.into()
}

/// A WireGuard public key that is made of one letter.
fn key(letter: char) -> String {
    format!("{}A=", String::from(letter).repeat(42))
}

/// A Tenant that may have peers.
fn entitled(name: &str, uid: u32) -> String {
    format!(
        "- {{kind: Tenant, name: {name}, spec: {{uid: {uid}, subscriptions: [{{id: a, modules: [wireguard]}}]}}}}\n"
    )
}

fn peer(name: &str, letter: char) -> String {
    format!("- {{kind: WireGuardPeer, name: {name}, spec: {{publicKey: '{}'}}}}\n", key(letter))
}

/// The value of `field` in each item of a list.
fn each(list: &Value, field: &str) -> Value {
    list.as_array().into_iter().flatten().map(|item| item[field].clone()).collect()
}
