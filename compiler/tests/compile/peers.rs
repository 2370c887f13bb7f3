//! WireGuardPeers.

use postern_compiler::Settings;
use serde_json::json;

use crate::{Cluster, each, entitled, key, peer};

#[test]
fn only_an_active_and_entitled_peer_is_in_the_plan() {
    let mut cluster =
        Cluster::with(&[entitled("acme", 5000), peer("acme/active", 'B'), peer("other/alone", 'C')].concat());
    cluster.apply(&format!(
        "
- {{kind: WireGuardPeer, name: acme/paused, spec: {{publicKey: '{}', suspended: true}}}}
- {{kind: WireGuardPeer, name: acme/past, spec: {{publicKey: '{}', expiresAt: '2020-01-01T00:00:00Z'}}}}",
        key('D'),
        key('E')
    ));
    assert_eq!(each(&cluster.plan("tenant.acme")["peers"], "name"), json!(["active"]));
    assert_eq!(cluster.plan("tenant.other"), json!({}));
    let cause = "this namespace has no Tenant, and so no subscription with the module wireguard";
    assert_eq!(cluster.problems(), [format!("other/alone NotEntitled: {cause}")]);
}

#[test]
fn a_key_stays_with_its_first_peer_and_another_tenant_is_not_told_whose_it_is() {
    let tenants = [entitled("acme", 5000), entitled("zeta", 5001)].concat();
    let cluster =
        Cluster::with(&[tenants, peer("zeta/first", 'B'), peer("zeta/copy", 'B'), peer("acme/copy", 'B')].concat());
    assert_eq!(
        cluster.problems(),
        [
            "acme/copy Conflict: spec.publicKey belongs to another peer",
            "zeta/copy Conflict: spec.publicKey belongs to the peer first",
        ]
    );
}

#[test]
fn past_the_limit_the_youngest_peer_is_refused_unless_it_has_been_served() {
    let settings = Settings { max_peers_per_tenant: 1, ..Settings::default() };
    let objects = [entitled("acme", 5000), peer("acme/older", 'B'), peer("acme/newer", 'C')].concat();
    let mut cluster = Cluster::with_settings(settings, &objects);
    let refusal = "InvalidSpec: a tenant can have at most 1 wireguardpeers: delete one, or raise the chart's limits";
    assert_eq!(cluster.problems(), [format!("acme/newer {refusal}")]);
    cluster.apply(&peer("acme/newer", 'C').replace("spec:", "status: {configSecret: newer-wireguard}, spec:"));
    assert_eq!(cluster.problems(), [format!("acme/older {refusal}")]);
}

#[test]
fn a_full_pool_and_a_missing_gateway_each_say_so() {
    let settings = Settings { gateway_ipv4_pool: "10.250.0.0/30".parse().unwrap(), ..Settings::default() };
    let objects = [entitled("acme", 5000), peer("acme/a", 'B'), peer("acme/b", 'C'), peer("acme/c", 'D')].concat();
    let mut cluster = Cluster::with_settings(settings, &objects);
    assert_eq!(cluster.problems(), ["acme/c Conflict: all 2 addresses of the pool 10.250.0.0/30 are taken"]);
    cluster.apply(&peer("acme/c", 'D').replace("spec:", "status: {address: 'fd00::1'}, spec:"));
    assert_eq!(cluster.problems(), ["acme/b Conflict: all 2 addresses of the pool 10.250.0.0/30 are taken"]);
    cluster.apply("[{kind: Node, name: gateway-1}]");
    assert_eq!(cluster.problems()[0], "acme/a NotEnforced: there is no gateway: label a node postern.dev/role=gateway");
    assert_eq!(cluster.plan("tenant.acme").get("peers"), None);
}
