//! NetworkBridges and FederationGrants.

use serde_json::{Value, json};

use crate::{Cluster, each, key};

const SERVICE: &str = "- {kind: Service, name: acme/api, spec: {clusterIP: 10.96.0.5, ports: [{port: 443}]}}\n";

pub fn bridge(name: &str, state: &str, letter: char, ranges: &str) -> String {
    let tunnel = format!(
        "{{publicKey: '{}', remoteCidrs: [{ranges}], senders: [acme], ingress: [{{namespace: acme, service: api}}]}}",
        key(letter)
    );
    let spec = format!("{{peer: partner, networkId: {name}, state: {state}, tunnel: {tunnel}}}");
    format!("- {{kind: NetworkBridge, name: {name}, spec: {spec}}}\n")
}

pub fn grant(name: &str, more: &str) -> String {
    let spec = "peer: partner, remoteSubject: ops, resourceKind: Service, resourceId: api, permissionScopes: [read]";
    format!("- {{kind: FederationGrant, name: acme/{name}, spec: {{{spec}, {more}}}}}\n")
}

#[test]
fn only_an_active_bridge_has_a_gateway_and_all_but_a_proposed_one_keep_their_ranges() {
    for (state, holder, ingress) in [
        ("Active", json!("gateway-1"), json!([443])),
        ("Suspended", Value::Null, json!([])),
        ("Revoked", Value::Null, json!([])),
    ] {
        let tunnel =
            &Cluster::with(&[SERVICE, &bridge("a", state, 'B', "10.1.0.0/16")].concat()).plan("bridge.a")["tunnel"];
        assert_eq!([&tunnel["holder"], &each(&tunnel["ingress"], "port")], [&holder, &ingress], "{state}");
        assert_eq!(tunnel["remote"], json!(["10.1.0.0/16"]), "{state}");
    }
    assert_eq!(
        Cluster::with(&bridge("a", "Proposed", 'B', "10.1.0.0/16")).plan("bridge.a"),
        json!({"peer": "partner"})
    );
}

#[test]
fn a_revoked_bridge_gives_up_what_the_cluster_or_another_bridge_uses() {
    let revoked =
        bridge("old", "Revoked", 'B', "10.1.0.0/16, 10.2.0.0/16, 10.244.1.0/25, 10.250.0.0/24, 172.30.0.0/24");
    let cluster = Cluster::with(&[SERVICE, &revoked, &bridge("new", "Active", 'C', "10.2.3.0/24")].concat());
    assert_eq!(cluster.plan("bridge.old")["tunnel"]["remote"], json!(["10.1.0.0/16"]));
    assert_eq!(cluster.problems(), [""; 0]);
}

#[test]
fn a_bridge_in_conflict_claims_nothing() {
    let bridges = [("older", 'B', "10.1.0.0/16"), ("newer", 'C', "10.1.2.0/24"), ("own", 'D', "10.96.0.0/12")];
    let cluster = Cluster::with(&(SERVICE.to_owned() + &bridges.map(|(n, k, r)| bridge(n, "Active", k, r)).concat()));
    assert_eq!(
        cluster.problems(),
        [
            "newer Conflict: spec.tunnel.remoteCidrs: 10.1.2.0/24 overlaps 10.1.0.0/16 of the older bridge older",
            "own Conflict: spec.tunnel.remoteCidrs: 10.96.0.0/12 overlaps 10.96.0.0/16, which is this cluster's own",
        ]
    );
    assert_eq!([cluster.plan("bridge.newer").get("tunnel"), cluster.plan("bridge.own").get("tunnel")], [None; 2]);
}

#[test]
fn a_grant_opens_its_service_only_while_it_is_live_and_names_no_instance() {
    for (more, sources) in [
        ("sourceCidrs: []", json!([["10.1.0.0/16"]])),
        ("sourceCidrs: [10.1.2.0/24, 192.0.2.0/24]", json!([["10.1.2.0/24"]])),
        ("revoked: true", json!([])),
        ("expiresAt: '2020-01-01T00:00:00Z'", json!([])),
        ("nodeInstanceIds: [one]", json!([])),
        ("sdwanNetworkIds: [another]", json!([])),
    ] {
        let cluster = Cluster::with(&[SERVICE, &bridge("a", "Active", 'B', "10.1.0.0/16"), &grant("g", more)].concat());
        assert_eq!(each(&cluster.plan("tenant.acme")["grants"], "sources"), sources, "{more}");
        assert_eq!(cluster.problems(), [""; 0], "{more}");
    }
}

#[test]
fn a_missing_service_is_waited_for_and_an_oversized_one_stays_closed() {
    let mut cluster = Cluster::with(&bridge("a", "Active", 'B', "10.1.0.0/16"));
    assert_eq!(cluster.problems(), ["a Progressing: the Service acme/api does not exist"]);
    let ports = json!(Vec::from_iter((1..=257).map(|port| json!({"port": port}))));
    cluster.apply(&SERVICE.replace("[{port: 443}]", &ports.to_string()));
    assert_eq!(
        cluster.problems(),
        ["a NotEnforced: the Service acme/api has more than 256 ports, and stays closed: split it"]
    );
    assert_eq!(cluster.plan("bridge.a")["tunnel"]["ingress"], json!([]));
}
