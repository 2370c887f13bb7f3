//! What the nodes' reports mean for their paths, and for the gateway that holds the bridges.

use postern_compiler::transit;
use postern_crds::internal::TRANSIT_ROSTER;
use serde_json::{Value, json};

use crate::federation::{bridge, grant};
use crate::{Cluster, key};

const NODES: [(&str, &str, char); 4] =
    [("db-1", "database", 'A'), ("gateway-1", "gateway", 'B'), ("gateway-2", "gateway", 'C'), ("web-1", "web", 'D')];

fn node(name: &str, role: &str, boot: &str) -> String {
    let status = format!("{{conditions: [{{type: Ready, status: 'True'}}], nodeInfo: {{bootID: {boot}}}}}");
    format!("- {{kind: Node, name: {name}, labels: {{postern.dev/role: {role}}}, status: {status}}}\n")
}

/// `more` adds to its `transit`.
fn report(name: &str, letter: char, mut more: Value) -> String {
    more["publicKey"] = json!(key(letter));
    let spec = json!({"bootId": "first", "podUid": "", "startedAt": "2030-01-01T00:00:00Z", "appliedThrough": 1, "transit": more});
    format!("- {{kind: NodeReport, name: {name}, spec: {spec}}}\n")
}

fn healthy() -> Cluster {
    let nodes = NODES.map(|(name, role, letter)| node(name, role, "first") + &report(name, letter, json!({})));
    Cluster::with(&(nodes.concat() + &bridge("a", "Active", 'E', "10.1.0.0/16")))
}

fn roster(cluster: &Cluster) -> Value {
    json!(transit::roster(&cluster.snapshot, &cluster.settings, cluster.preview().cluster.fabric.as_ref()))
}

#[test]
fn bridges_and_peers_leave_a_gateway_that_most_nodes_have_lost_and_not_one_that_a_single_node_has() {
    let (mut cluster, lost) =
        (healthy(), json!({"unanswered": [{"node": "gateway-1", "state": "Lost", "message": ""}]}));
    cluster.apply(&report(
        "gateway-1",
        'B',
        json!({"peerEndpoints": [{"publicKey": key('F'), "endpoint": "192.0.2.7:4500"}]}),
    ));
    for (witness, letter, holder, orphans) in
        [("web-1", 'D', "gateway-1", json!({})), ("db-1", 'A', "gateway-2", json!({key('F'): "192.0.2.7:4500"}))]
    {
        let stale = cluster.apply(&report(witness, letter, lost.clone()));
        assert!(stale.all_bridges && stale.rosters.contains(TRANSIT_ROSTER));
        assert_eq!(cluster.plan("bridge.a")["tunnel"]["holder"], holder);
        assert_eq!(roster(&cluster)["orphanedPeers"], orphans);
    }
}

#[test]
fn a_gateway_that_has_rebooted_gets_no_bridge_until_its_daemon_reports() {
    let mut cluster = healthy();
    cluster.apply(&node("gateway-1", "gateway", "second"));
    assert_eq!(cluster.plan("bridge.a")["tunnel"]["holder"], "gateway-2");
    assert!(cluster.apply(&report("gateway-1", 'B', json!({})).replace("first", "second")).all_bridges);
    assert_eq!(cluster.plan("bridge.a")["tunnel"]["holder"], "gateway-1");
}

#[test]
fn a_node_that_publishes_anothers_key_gets_none_and_the_other_keeps_it() {
    let mut cluster = healthy();
    cluster.apply(&report("db-1", 'D', json!({})));
    assert_eq!(roster(&cluster)["keys"], json!({"gateway-1": key('B'), "gateway-2": key('C'), "web-1": key('D')}));
}

#[test]
fn the_bridged_pods_are_those_of_senders_ingress_and_granted_services_and_an_address_is_its_newest_pods() {
    let pod = |name: &str, node: &str, address: &str| {
        format!("- {{kind: Pod, name: {name}, spec: {{nodeName: {node}}}, status: {{podIPs: [{{ip: {address}}}]}}}}\n")
    };
    let pods = [
        pod("acme/old", "db-1", "10.0.0.1"),
        pod("acme/new", "web-1", "10.0.0.1"),
        pod("shop/api", "db-1", "10.0.0.2"),
    ];
    let mut cluster = healthy();
    cluster.apply(&pods.concat());
    let bridged = |cluster: &Cluster| json!(transit::bridged_pods(&cluster.snapshot.caches))["nodes"].take();
    assert_eq!(bridged(&cluster), json!({"web-1": ["10.0.0.1"]}));
    cluster.apply(&grant("api", "").replace("acme/", "shop/"));
    assert_eq!(bridged(&cluster), json!({"db-1": ["10.0.0.2"], "web-1": ["10.0.0.1"]}));
    cluster.apply(&bridge("a", "Suspended", 'E', "10.1.0.0/16"));
    assert_eq!(bridged(&cluster), Value::Null);
}
