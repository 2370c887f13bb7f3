//! Random specs, drawn from so few values that they overlap all the time.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

const RANGES: [&str; 20] = [
    "0.0.0.0/0",
    "::/0",
    "192.0.2.0/24",
    "192.0.2.0/25",
    "192.0.2.128/25",
    "192.0.2.9",
    "192.0.2.127",
    "128.0.0.0/1",
    "198.51.100.0/31",
    "198.51.100.255",
    "10.0.0.0/8",
    "10.96.0.5",
    "10.96.0.0/16",
    "10.244.0.12/30",
    "127.0.0.0/8",
    "2001:db8::/64",
    "2001:db8::/121",
    "2001:db8::80",
    "fd00:96::/120",
    "8000::/1",
];
/// Inside and just outside the ranges, and the node's and pods' own.
pub const ADDRESSES: [&str; 18] = [
    "192.0.2.1",
    "192.0.2.9",
    "192.0.2.127",
    "192.0.2.128",
    "198.51.100.1",
    "198.51.100.2",
    "198.51.100.254",
    "2001:db8::9",
    "2001:db8::7f",
    "2001:db8::80",
    "172.30.0.2",
    "fc00:30::2",
    "10.244.0.10",
    "10.244.0.12",
    "fd00:244::11",
    "fd00:244::12",
    "127.0.0.1",
    "::1",
];
const PATTERNS: [&str; 5] = ["*", "*.example.com", "API.Example.com.", "db-*", "*.cdn.example"];
pub const NAMES: [&str; 6] =
    ["api.example.com", "a.b.example.com", "example.com", "db-1", "x.cdn.example", "db-2.acme.svc.cluster.local"];
const TIERS: [&str; 2] = ["front", "back"];
const PRINCIPALS: [&str; 7] = [
    "tenant:acme",
    "tenant:beta",
    "tenant:kube-system",
    "tier:gold",
    "uid:5001",
    "serviceaccount:acme/job",
    "peer:acme/x",
];

pub struct Random(pub StdRng);

impl Random {
    pub fn one<T: Clone>(&mut self, of: &[T]) -> T {
        of.choose(&mut self.0).unwrap().clone()
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.0.random_ratio(percent, 100)
    }

    /// Empty, or with the given chance one to three.
    fn some<T: Clone>(&mut self, percent: u32, of: &[T]) -> Vec<T> {
        let count = if self.chance(percent) { self.0.random_range(1..=3) } else { 0 };
        (0..count).map(|_| self.one(of)).collect()
    }

    fn target(&mut self, cidr_chance: u32) -> Value {
        let ports = [
            json!({"port": 80}),
            json!({"port": 443, "protocol": "TCP"}),
            json!({"port": 53, "protocol": "UDP"}),
            json!({"port": 8080, "endPort": 8089}),
            json!({"port": 444, "endPort": 65535, "protocol": "TCP"}),
            json!({"port": 1, "endPort": 443, "protocol": "UDP"}),
            json!({"port": 80, "protocol": "SCTP"}),
            json!({"protocol": "UDP"}),
            json!({"protocol": "ICMP"}),
        ];
        let services = ["acme", "beta", "gone"].map(|namespace| json!({"namespace": namespace, "name": "api"}));
        let pods = [(); 2].map(|()| json!({"namespaceSelector": self.selector(), "podSelector": self.selector()}));
        json!({
            "cidrs": self.some(cidr_chance, &RANGES),
            "hosts": self.some(35, &PATTERNS),
            "services": self.some(30, &services),
            "pods": self.some(30, &pods),
            "except": self.some(30, &RANGES[2..]),
            "ports": self.some(50, &ports),
        })
    }

    fn selector(&mut self) -> Value {
        let expression = |operator: &str, values: Value| json!({"matchExpressions": [{"key": "tier", "operator": operator, "values": values}]});
        self.one(&[
            json!({}),
            json!({"matchLabels": {"tier": TIERS[0]}}),
            expression("In", json!(TIERS)),
            expression("NotIn", json!([TIERS[1]])),
            expression("Exists", json!([])),
            expression("DoesNotExist", json!([])),
        ])
    }

    fn maybe_selector(&mut self, percent: u32) -> Value {
        if self.chance(percent) { self.selector() } else { Value::Null }
    }

    pub fn tier(&mut self) -> Option<&'static str> {
        self.one(&[None, Some(TIERS[0]), Some(TIERS[1])])
    }

    pub fn endpoints(&mut self) -> Vec<&'static str> {
        self.some(85, &["192.0.2.9", "10.244.0.12", "198.51.100.1"])
    }

    pub fn egress_rule(&mut self) -> Value {
        let mut rule = self.target(70);
        rule["podSelector"] = self.maybe_selector(35);
        if ["cidrs", "hosts", "services", "pods"].iter().all(|field| rule[field] == json!([])) {
            rule = json!({"defaultDeny": true});
        }
        rule["mode"] = self.one(&["Enforce", "Enforce", "Enforce", "Enforce", "Audit"]).into();
        rule
    }

    pub fn policy(&mut self) -> Value {
        let rules = Vec::from_iter((0..self.0.random_range(0..7)).map(|_| {
            let mut target = self.target(55);
            target["withinTenant"] = self.chance(25).into();
            json!({
                "action": self.one(&["Allow", "Deny"]),
                "target": target,
                "principals": self.some(35, &PRINCIPALS),
                "transports": self.some(25, &["Pod", "Host", "WireGuard", "Tls"]),
                "transportHosts": self.some(5, &PATTERNS),
            })
        }));
        json!({
            "appliesTo": self.some(50, &PRINCIPALS),
            "namespaceSelector": self.maybe_selector(35),
            "default": self.one(&["Allow", "Allow", "Deny"]),
            "mode": self.one(&["Enforce", "Enforce", "Enforce", "Audit"]),
            "existingConnections": self.one(&["Keep", "Cut"]),
            "rules": rules,
        })
    }
}
