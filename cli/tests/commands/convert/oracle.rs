//! For random NetworkPolicies, the converted objects allow nothing that Kubernetes denies.
//!
//! [`kubernetes_allows`] follows Kubernetes' documentation of NetworkPolicy, and shares no code with Postern.

use std::net::IpAddr;

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::Desk;

const SEEDS: u64 = 60;
/// Each namespace with its label `team`.
const NAMESPACES: [(&str, &str); 3] = [("acme", "red"), ("beta", "red"), ("gamma", "blue")];
/// Each pod's namespace, label `app`, and address. Each calls its port 8080 `http`.
const PODS: [(&str, &str, &str); 6] = [
    ("acme", "web", "10.244.0.1"),
    ("acme", "db", "10.244.0.2"),
    ("acme", "job", "10.244.1.3"),
    ("beta", "web", "10.244.1.4"),
    ("beta", "db", "fd00:244::5"),
    ("gamma", "web", "10.244.2.6"),
];
const OUTSIDE: [&str; 4] = ["192.0.2.1", "192.0.2.200", "169.254.169.254", "2001:db8::1"];
const PORTS: [(&str, u16); 5] = [("TCP", 80), ("TCP", 443), ("TCP", 8080), ("UDP", 443), ("SCTP", 8085)];

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn selects(selector: &Value, labels: &Value) -> bool {
    let mut wanted = selector["matchLabels"].as_object().into_iter().flatten();
    wanted.all(|(key, value)| labels[key] == *value)
        && list(&selector["matchExpressions"]).iter().all(|expression| {
            let value = &labels[expression["key"].as_str().unwrap()];
            match expression["operator"].as_str().unwrap() {
                "In" => list(&expression["values"]).contains(value),
                "NotIn" => !list(&expression["values"]).contains(value),
                "Exists" => !value.is_null(),
                _ => value.is_null(),
            }
        })
}

fn namespace_labels(name: &str) -> Value {
    json!({"kubernetes.io/metadata.name": name, "team": NAMESPACES.iter().find(|it| it.0 == name).unwrap().1})
}

/// A pod is isolated if a policy of its namespace selects it and has the type Egress, which by default a policy with egress
/// rules has. An isolated pod may open what any rule of any such policy allows.
fn kubernetes_allows(
    policies: &[Value],
    (namespace, app): (&str, &str),
    to: &str,
    (protocol, port): (&str, u16),
) -> bool {
    let (address, peer_pod) = (to.parse::<IpAddr>().unwrap(), PODS.iter().find(|pod| pod.2 == to));
    let holds = |cidr: &Value| cidr.as_str().unwrap().parse::<IpNet>().unwrap().contains(&address);
    let is_peer = |peer: &Value| match (&peer["ipBlock"], peer_pod) {
        (Value::Null, None) => false,
        (Value::Null, Some(&(own, app, _))) => {
            let in_namespace = match &peer["namespaceSelector"] {
                Value::Null => own == namespace,
                selector => selects(selector, &namespace_labels(own)),
            };
            in_namespace && selects(&peer["podSelector"], &json!({"app": app}))
        }
        (block, _) => holds(&block["cidr"]) && !list(&block["except"]).iter().any(holds),
    };
    let is_port = |listed: &Value| {
        listed["protocol"].as_str().unwrap_or("TCP") == protocol
            && match &listed["port"] {
                Value::Null => true,
                Value::String(name) => name == "http" && peer_pod.is_some() && (protocol, port) == ("TCP", 8080),
                first => (first.as_u64()..=listed["endPort"].as_u64().or(first.as_u64())).contains(&Some(port.into())),
            }
    };
    let applying = Vec::from_iter(policies.iter().filter(|policy| {
        let (spec, types) = (&policy["spec"], list(&policy["spec"]["policyTypes"]));
        let is_egress =
            if types.is_empty() { !list(&spec["egress"]).is_empty() } else { types.contains(&json!("Egress")) };
        is_egress && policy["metadata"]["namespace"] == namespace && selects(&spec["podSelector"], &json!({"app": app}))
    }));
    let mut rules = applying.iter().flat_map(|policy| list(&policy["spec"]["egress"]));
    applying.is_empty()
        || rules.any(|rule| {
            let (peers, ports) = (list(&rule["to"]), list(&rule["ports"]));
            (peers.is_empty() || peers.iter().any(is_peer)) && (ports.is_empty() || ports.iter().any(is_port))
        })
}

fn one(random: &mut StdRng, of: Value) -> Value {
    list(&of).choose(random).unwrap().clone()
}

fn selector(random: &mut StdRng, key: &str, [first, second]: [&str; 2]) -> Value {
    let expression = |operator: &str, values: Value| json!({"matchExpressions": [{"key": key, "operator": operator, "values": values}]});
    let of = json!([
        {}, {}, {"matchLabels": {key: first}}, {"matchLabels": {key: second}},
        expression("In", json!([first, second])), expression("NotIn", json!([first])),
        expression("Exists", Value::Null), expression("DoesNotExist", Value::Null),
    ]);
    one(random, of)
}

/// Absent, empty, or one to three.
fn some(random: &mut StdRng, mut item: impl FnMut(&mut StdRng) -> Value) -> Value {
    match random.random_range(0..8) {
        0 => Value::Null,
        count => (0..count / 2).map(|_| item(random)).collect(),
    }
}

fn policy(random: &mut StdRng, name: usize) -> Value {
    let peer = |random: &mut StdRng| {
        let (pods, namespaces) = (selector(random, "app", ["web", "db"]), selector(random, "team", ["red", "blue"]));
        let of = json!([
            {"podSelector": pods}, {"namespaceSelector": namespaces}, {"namespaceSelector": namespaces, "podSelector": pods},
            {"ipBlock": {"cidr": "0.0.0.0/0", "except": ["169.254.0.0/16", "10.244.1.0/24"]}},
            {"ipBlock": {"cidr": "192.0.2.7/24", "except": ["192.0.2.128/25"]}},
            {"ipBlock": {"cidr": "10.244.0.0/23"}}, {"ipBlock": {"cidr": "::/0"}},
        ]);
        one(random, of)
    };
    let ports = json!([
        {"port": 443}, {"port": 443, "protocol": "UDP"}, {"port": 8080, "endPort": 8090, "protocol": "SCTP"},
        {"port": 1, "endPort": 100}, {"protocol": "UDP"}, {}, {"port": "http"},
    ]);
    let rule =
        |random: &mut StdRng| json!({"to": some(random, peer), "ports": some(random, |it| one(it, ports.clone()))});
    json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy",
        "metadata": {"name": format!("p{name}"), "namespace": one(random, json!(["acme", "acme", "beta"]))},
        "spec": {
            "podSelector": selector(random, "app", ["web", "db"]),
            "policyTypes": one(random, json!([null, ["Egress"], ["Egress"], ["Ingress", "Egress"], ["Ingress"]])),
            "egress": some(random, rule),
        },
    })
}

fn documents(objects: impl Iterator<Item = Value>) -> String {
    objects.map(|object| format!("---\n{object}\n")).collect()
}

#[test]
fn converted_network_policies_allow_nothing_that_kubernetes_denies_and_refuse_more_only_where_they_say_so() {
    let desk = Desk::new();
    let namespaces = NAMESPACES.iter().map(|(name, _)| {
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": namespace_labels(name)}})
    });
    let pods = PODS.iter().map(|(namespace, app, address)| {
        let metadata = json!({"name": app, "namespace": namespace, "labels": {"app": app}});
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "status": {"podIPs": [{"ip": address}]}})
    });
    desk.write("pods.yaml", documents(namespaces.chain(pods)));
    // How often Kubernetes denied, allowed where Postern must too, and allowed where Postern said that it would not.
    let mut outcomes = [0; 3];
    for seed in 0..SEEDS {
        let mut random = StdRng::seed_from_u64(seed);
        let policies = Vec::from_iter((0..random.random_range(1..=4)).map(|name| policy(&mut random, name)));
        desk.write("policies.yaml", documents(policies.iter().cloned()));
        let converted = desk.postern("convert -f policies.yaml,pods.yaml");
        assert!(converted.code < 2, "seed {seed}: {converted:?}");
        desk.write("converted.yaml", &converted.out);

        let mut expected = Vec::new();
        for &(namespace, app, own) in &PODS[..5] {
            let destinations = PODS.iter().map(|pod| pod.2).chain(OUTSIDE).filter(|&to| to != own);
            for (to, port) in destinations.flat_map(|to| PORTS.map(|port| (to, port))) {
                let is_within = PODS.iter().any(|pod| (pod.0, pod.2) == (namespace, to));
                let has_said = |words: String| converted.out.contains(&words);
                let is_announced = has_said(format!("{namespace}/{app} becomes restricted"))
                    || (is_within && has_said(format!("stays closed within {namespace}")))
                    || (is_within && has_said(format!("every pod of {namespace} becomes restricted")))
                    || (port.1 == 8080 && has_said("a named port".into()));
                let outcome = match kubernetes_allows(&policies, (namespace, app), to, port) {
                    false => 0,
                    true => 1 + usize::from(is_announced),
                };
                outcomes[outcome] += 1;
                let (from, to) =
                    (format!("pod:{namespace}/{app}"), std::net::SocketAddr::new(to.parse().unwrap(), port.1));
                let verdict = ["denied", "allowed"].get(outcome);
                expected.extend(verdict.map(|it| json!({"from": from, "to": to, "protocol": port.0, "expect": it})));
            }
        }
        if expected.is_empty() {
            continue;
        }
        desk.write("expected.json", json!(expected).to_string());
        let checked = desk.postern("check -f converted.yaml,pods.yaml --expect expected.json");
        assert!(checked.code == 0, "seed {seed}: {}\n{}\n{}", checked.out, json!(policies), converted.out);
    }
    println!("denied, allowed, announced as closed: {outcomes:?}");
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}
