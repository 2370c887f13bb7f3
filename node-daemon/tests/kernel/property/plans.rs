//! For random objects of every kind, `postern explain -f` and the operator's Plans give the same verdicts.
//!
//! The operator's side has the Nodes, and its Plans are read as a gateway's daemon reads them. `explain` gets only what
//! users keep in Git.

use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Node, Service};
use postern_compiler::{ClusterNode, Kind, Preview, ServiceView, Settings, Snapshot, UserObject, service_ranges};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::internal::{DocumentSpec, Subject};
use postern_crds::v1alpha1::{ForwardingPolicy, TenantEgressRule};
use postern_crds::{Tenant, WireGuardPeer};
use postern_node::desired::{DesiredState, Event};
use postern_node::rules::applied::{AppliedState, Identity, NodeState, Update};
use postern_policy::gateway;
use postern_policy::rules::{Allowlist, Attempt, Groups, Labels, Layers};
use postern_policy::{Caller, Connection, Endpoint, Protocol, SecretKey, Transport};
use postern_runtime::{Change, Key};
use rand::SeedableRng;
use serde_json::{Value, json};

use super::random::Random;
use crate::scenario::of_kind;

const SEEDS: u64 = 20;
const QUESTIONS: usize = 16;
const NAMESPACES: [&str; 5] = ["acme", "acme", "beta", "beta", "kube-system"];
const REMOTE_RANGES: [&str; 5] = ["10.1.0.0/16", "10.1.2.0/24", "10.2.0.0/16", "10.96.0.0/12", "10.250.0.0/24"];
const REMOTE_HOSTS: [&str; 4] = ["10.1.0.1", "10.1.2.1", "10.2.0.1", "10.250.0.200"];
/// The ClusterIP of each namespace's Service `api`.
const SERVICES: [(&str, &str); 2] = [("acme", "10.96.0.5"), ("beta", "10.96.0.6")];

#[derive(Debug)]
enum Asker {
    Pod(&'static str),
    User(u32),
    Peer(&'static str, &'static str),
    Federation(&'static str),
}

fn object(kind: &str, namespace: Option<&str>, name: &str, spec: Value) -> Value {
    let api_version = match kind {
        "Node" | "Service" => "v1",
        "ServiceCIDR" => "networking.k8s.io/v1",
        _ => "postern.dev/v1alpha1",
    };
    json!({"apiVersion": api_version, "kind": kind, "metadata": {"name": name, "namespace": namespace}, "spec": spec})
}

/// From the oldest to the youngest. UIDs, keys and ranges are so few that they are often in conflict.
fn random_objects(random: &mut Random) -> Vec<Value> {
    let key = |random: &mut Random| SecretKey::new([random.one(&[8, 16, 24, 32, 40]); 32]).public_key();
    let mut objects = vec![object("ServiceCIDR", None, "kubernetes", json!({"cidrs": ["10.96.0.0/16"]}))];
    for name in random.one(&[["acme", "beta", "kube-system"], ["kube-system", "beta", "acme"]]) {
        let subscriptions =
            json!([{"id": "a", "modules": [random.one(&["wireguard", "wireguard", "wireguard", "other"])]}]);
        let (uid, scope) = (random.one(&[5000, 5001]), random.one(&["tier:gold", "tier:free"]));
        objects.push(object(
            "Tenant",
            None,
            name,
            json!({"uid": uid, "scopes": [scope], "subscriptions": subscriptions}),
        ));
    }
    for (namespace, address) in SERVICES {
        let mut service =
            object("Service", Some(namespace), "api", json!({"clusterIP": address, "ports": [{"port": 443}]}));
        service["metadata"]["labels"] = json!({"postern.dev/expose": random.chance(80).to_string()});
        objects.push(service);
        for name in ["y", "x"] {
            let spec = json!({"publicKey": key(random), "suspended": random.chance(15)});
            objects.push(object("WireGuardPeer", Some(namespace), name, spec));
        }
    }
    for name in ["a", "b"] {
        if random.chance(60) {
            objects.push(object("TenantEgressRule", Some(random.one(&NAMESPACES)), name, random.egress_rule()));
        }
        if random.chance(25) {
            objects.push(object("ForwardingPolicy", None, name, random.policy()));
        }
        let tunnel = json!({
            "publicKey": key(random), "remoteCidrs": [random.one(&REMOTE_RANGES)], "senders": [random.one(&NAMESPACES)],
            "ingress": Vec::from_iter(random.chance(50).then(|| json!({"namespace": "acme", "service": "api"}))),
        });
        let state = random.one(&["Active", "Active", "Active", "Proposed", "Suspended", "Revoked"]);
        let spec = json!({"peer": "partner", "networkId": name, "state": state, "tunnel": tunnel});
        objects.push(object("NetworkBridge", None, name, spec));
        let spec = json!({
            "peer": "partner", "remoteSubject": "ops", "resourceKind": "Service", "resourceId": "api",
            "permissionScopes": ["read"], "revoked": random.chance(15), "expiresAt": "2999-01-01T00:00:00Z",
            "sourceCidrs": random.one(&[json!([]), json!([]), json!(["10.1.2.0/24"])]),
            "sdwanNetworkIds": random.one(&[json!([]), json!([]), json!(["a"])]),
        });
        objects.push(object("FederationGrant", Some(random.one(&NAMESPACES)), name, spec));
    }
    objects
}

fn gateway_node() -> Value {
    let mut node = object("Node", None, "gateway", json!({}));
    node["metadata"]["labels"] = json!({"postern.dev/role": "gateway"});
    node["status"] = json!({"addresses": [{"type": "InternalIP", "address": "172.30.0.2"}]});
    node
}

/// Each Plan's name and text, and what the Rosters of their groups hold.
fn plans(objects: &[Value]) -> (Vec<(String, String)>, Groups) {
    let (mut snapshot, settings) = (Snapshot::default(), &Settings::default());
    snapshot.insert_all(of_kind(&[gateway_node()], |node: Node| ClusterNode::new(node, settings)), settings);
    snapshot.insert_all(of_kind(objects, service_ranges), settings);
    snapshot.insert_all(of_kind(objects, |it: Service| ServiceView::from(it)), settings);
    snapshot.insert_all(of_kind(objects, |it: Tenant| UserObject::new(Kind::Tenant, it)), settings);
    snapshot.insert_all(of_kind(objects, |it: TenantEgressRule| UserObject::new(Kind::EgressRule, it)), settings);
    snapshot.insert_all(of_kind(objects, |it: ForwardingPolicy| UserObject::new(Kind::Policy, it)), settings);
    snapshot.insert_all(of_kind(objects, |it: WireGuardPeer| UserObject::new(Kind::Peer, it)), settings);
    snapshot.insert_all(of_kind(objects, |it: NetworkBridge| UserObject::new(Kind::Bridge, it)), settings);
    snapshot.insert_all(of_kind(objects, |it: FederationGrant| UserObject::new(Kind::Grant, it)), settings);
    let preview = Preview::of(&snapshot, settings, Timestamp::now());
    let others = preview.plans.iter().map(|(subject, plan)| (subject.to_string(), json!(plan).to_string()));
    (others.chain([("cluster".into(), json!(preview.cluster).to_string())]).collect(), preview.groups)
}

fn on_the_gateway(plans: Vec<(String, String)>) -> AppliedState {
    let mut desired = DesiredState::default();
    let stored = |(name, content): (String, String)| {
        (Key::global(&name), (1, DocumentSpec { content, ..DocumentSpec::default() }))
    };
    desired.apply(Event::Plan(Change::Replace(plans.into_iter().map(stored).collect())));
    desired.apply(Event::Node(Change::Replace(of_kind(&[gateway_node()], |node: Node| node.into()))));
    assert!(desired.unreadable.is_empty(), "{:?}", desired.unreadable);
    let (cluster, fabric) = (desired.cluster.clone().unwrap(), desired.fabric.clone());
    let node = Arc::new(NodeState { name: "gateway".into(), cluster, fabric, ..NodeState::default() });
    let mut applied = AppliedState::default();
    for subject in Vec::from_iter(desired.subjects()) {
        applied.swap(match subject {
            Subject::Cluster | Subject::Feature(_) => Update::Node(Arc::clone(&node)),
            Subject::Bridge(key) => Update::Bridge(key.clone(), desired.bridges.get(&key).cloned()),
            Subject::Policy(key) => Update::Policy(key.clone(), desired.policy(&key)),
            Subject::Tenant(name) => {
                Update::Tenant(name.clone(), desired.tenant(&name, &Default::default(), &node).map(Arc::new))
            }
        });
    }
    applied
}

/// The caller and all that it may reach, or `None` if the gateway lets it in by no tunnel.
fn find(applied: &AppliedState, asker: &Asker) -> Option<(Caller, Option<Allowlist>)> {
    match *asker {
        Asker::Pod(namespace) => {
            let tenant = applied.tenants.get(namespace).cloned().unwrap_or_default();
            Some((Caller::pod(namespace, &tenant.scopes, "job"), tenant.egress.as_deref().cloned()))
        }
        Asker::User(uid) => Some(match applied.identify(Identity::User(uid)) {
            Some(known) => (known.caller, known.tenant.egress.as_deref().cloned()),
            None => {
                (Caller { transport: Transport::Host, transport_host: None, tenant: None, principals: vec![] }, None)
            }
        }),
        Asker::Peer(namespace, name) => {
            let peer = applied.tenants.get(namespace)?.peers.iter().find(|peer| peer.name == name)?;
            let known = applied.identify(Identity::Address(peer.addresses[1]))?;
            Some((
                known.caller,
                Some((&gateway::reach(applied.node.cluster.private?, None, &known.tenant.exposed)).into()),
            ))
        }
        Asker::Federation(source) => {
            let source = source.parse().unwrap();
            let (key, bridge) = applied.held_bridges().find(|(_, bridge)| bridge.tunnel.remote.contains(source))?;
            let grants = applied.tenants.values().flat_map(|tenant| &tenant.grants);
            let granted = grants.filter(|grant| grant.bridge == *key && grant.sources.contains(source));
            let ports = bridge.tunnel.ingress.iter().chain(granted.flat_map(|grant| &grant.ports));
            Some((Caller::federated(&bridge.peer), Some(ports.map(|port| (&port.rule()).into()).collect())))
        }
    }
}

fn plans_allow(applied: &AppliedState, groups: &Groups, asker: &Asker, to: SocketAddr) -> bool {
    let Some((caller, allowlist)) = find(applied, asker) else { return false };
    let is_subject = !caller.principals.is_empty();
    let policies = if is_subject { applied.policies.values().map(|state| &state.policy).collect() } else { Vec::new() };
    let to = Endpoint { address: Some(to.ip()), port: Some(to.port()), names: Vec::new() };
    let connection =
        Connection { protocol: Some(Protocol::Tcp), dialled: to.clone(), delivered: to, within_tenant: false };
    let crossings = applied.crossings();
    let mut layers = Layers::of_policies(&applied.node.cluster, policies).with_allowlist(allowlist.as_ref());
    layers.crossings = &crossings;
    let labels = caller.tenant.as_deref().map(|name| Labels::of_namespace(name, Default::default()));
    layers.judge(&Attempt::new(&caller, &connection).with_labels(None, labels.as_ref()).with_groups(groups)).allows()
}

#[test]
fn explain_and_the_operators_plans_agree() {
    // How often each kind of caller was denied and allowed.
    let mut outcomes = [[0; 2]; 4];
    for seed in 0..SEEDS {
        let mut random = Random(SeedableRng::seed_from_u64(seed));
        let objects = random_objects(&mut random);
        let manifest = String::from_iter(objects.iter().map(|object| format!("---\n{object}\n")));
        let file = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
        std::fs::write(&file, &manifest).unwrap();
        let (plans, groups) = plans(&objects);
        let applied = on_the_gateway(plans);

        for kind in (0..4).cycle().take(QUESTIONS) {
            let (namespace, service) = random.one(&SERVICES);
            let remote = random.one(&REMOTE_HOSTS);
            let (asker, to) = match kind {
                0 => (Asker::Pod(random.one(&NAMESPACES)), random.one(&["192.0.2.9", remote, remote])),
                1 => (Asker::User(random.one(&[5000, 5001])), random.one(&["192.0.2.9", "198.51.100.1", remote])),
                2 => (Asker::Peer(namespace, random.one(&["x", "y"])), random.one(&[service, service, "10.96.0.5"])),
                _ => (Asker::Federation(remote), service),
            };
            let from = match asker {
                Asker::Pod(namespace) => format!("serviceaccount:{namespace}/job"),
                Asker::User(uid) => format!("uid:{uid}"),
                Asker::Peer(namespace, name) => format!("peer:{namespace}/{name}"),
                Asker::Federation(source) => format!("federation:partner --source {source}"),
            };
            let line = format!("postern explain -f {} --from {from} --to {to}:443", file.path().display());
            let mut answer = Vec::new();
            let code = postern_cli::run(line.split(' '), &mut answer);
            let allowed = plans_allow(&applied, &groups, &asker, SocketAddr::new(to.parse().unwrap(), 443));
            assert_eq!(
                code,
                u8::from(!allowed),
                "seed {seed}: {line}\n{}\n{manifest}",
                String::from_utf8_lossy(&answer)
            );
            outcomes[kind][usize::from(allowed)] += 1;
        }
    }
    assert!(outcomes.as_flattened().iter().all(|&count| count >= 5), "{outcomes:?}");
}
