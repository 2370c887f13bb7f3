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
        ];
        json!({"cidrs": self.some(cidr_chance, &RANGES), "hosts": self.some(35, &PATTERNS), "ports": self.some(50, &ports)})
    }

    pub fn egress_rule(&mut self) -> Value {
        let mut rule = self.target(85);
        if rule["cidrs"] == json!([]) && rule["hosts"] == json!([]) {
            rule["cidr"] = self.one(&RANGES).into();
        }
        rule
    }

    pub fn policy(&mut self) -> Value {
        let rules = Vec::from_iter((0..self.0.random_range(0..7)).map(|_| {
            json!({
                "action": self.one(&["Allow", "Deny"]),
                "target": self.target(65),
                "principals": self.some(35, &PRINCIPALS),
                "transports": self.some(25, &["Pod", "Host", "WireGuard", "Tls"]),
                "transportHosts": self.some(5, &PATTERNS),
            })
        }));
        json!({
            "appliesTo": self.some(50, &PRINCIPALS),
            "default": self.one(&["Allow", "Allow", "Deny"]),
            "mode": self.one(&["Enforce", "Enforce", "Enforce", "Audit"]),
            "existingConnections": self.one(&["Keep", "Cut"]),
            "rules": rules,
        })
    }
}
