//! The objects and Secrets that release 0.2.0 stored, from `fixtures/0.2.0`, mean today what they meant then.
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

use std::fs;
use std::path::Path;

use k8s_openapi::api::core::v1::Secret;
use kube::{Resource, ResourceExt};
use postern_crds::WireGuardPeer;
use postern_crds::federation::{AUTHZ_SECRET, AUTHZ_SECRET_KEY, FederationGrant, TOKEN_KEY};
use postern_crds::internal::{
    Allocation, BridgeContent, ClusterContent, Plan, PolicyPlan, Roster, RosterContent, Subject, TenantPlan,
};
use postern_crds::v1alpha1::NodeReport;
use postern_policy::PublicKey;
use postern_policy::federation::TokenKey;
use postern_policy::gateway::GatewaySecret;
use serde::de::DeserializeOwned;
use serde_json::Value;

fn stored<T: DeserializeOwned>(kind: &str) -> Vec<T> {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../fixtures/0.2.0/objects/{kind}.json"));
    let objects: Vec<T> = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    assert!(!objects.is_empty(), "there are no {kind}");
    objects
}

fn named<T: DeserializeOwned + Resource>(kind: &str, name: &str) -> T {
    stored::<T>(kind).into_iter().find(|object| object.name_any() == name).unwrap()
}

fn secret(name: &str, field: &str) -> String {
    let mut data = named::<Secret>("secrets", name).data.unwrap();
    String::from_utf8(data.remove(field).unwrap().0).unwrap()
}

fn content<T: DeserializeOwned>(plan: &Plan) -> T {
    serde_json::from_str(&plan.spec.document.content).unwrap()
}

#[test]
fn every_plan_and_roster_can_be_read() {
    let mut read = Vec::new();
    for plan in stored::<Plan>("plans") {
        read.push(match Subject::of_plan(&plan.name_any()).unwrap() {
            Subject::Cluster => format!("private addresses: {}", content::<ClusterContent>(&plan).fabric.is_some()),
            Subject::Bridge(_) => format!("senders: {:?}", content::<BridgeContent>(&plan).tunnel.unwrap().senders),
            Subject::Policy(_) => format!("policy rules: {}", content::<PolicyPlan>(&plan).policy.rules.len()),
            Subject::Tenant(_) => {
                let TenantPlan { user, egress, peers, grants, .. } = content(&plan);
                let (uid, restricted) = (user.unwrap().uid, egress.is_some());
                format!("UID {uid}, restricted: {restricted}, peers: {}, grants: {}", peers.len(), grants.len())
            }
            Subject::Feature(feature) => panic!("{feature:?} has a Plan"),
        });
    }
    let expected = [
        r#"senders: ["acme"]"#,
        "private addresses: true",
        "policy rules: 1",
        "UID 5000, restricted: true, peers: 2, grants: 1",
        "UID 5001, restricted: false, peers: 0, grants: 0",
    ];
    assert_eq!(read, expected);

    let roster: RosterContent =
        serde_json::from_str(&named::<Roster>("rosters", "acme").spec.document.content).unwrap();
    assert_eq!(roster.pods.len(), 8, "four pods have two addresses each");
}

#[test]
fn the_report_of_an_old_daemon_can_be_read() {
    for report in stored::<NodeReport>("nodereports") {
        assert!(report.spec.applied_through > 0 && report.spec.failures.is_empty(), "{report:?}");
    }
    assert!(named::<NodeReport>("nodereports", "gateway-1").spec.wireguard.is_some());
}

#[test]
fn an_allocation_would_be_written_again_as_it_is() {
    // An admission policy refuses any change of one.
    for old in stored::<Value>("allocations") {
        let allocation: Allocation = serde_json::from_value(old.clone()).unwrap();
        assert_eq!(serde_json::to_value(allocation.spec).unwrap(), old["spec"]);
    }
}

#[test]
fn the_gateways_secret_gives_the_keys_that_peers_and_partners_were_told() {
    let gateway = GatewaySecret(secret("postern-gateway", "key").parse().unwrap());
    for peer in stored::<Value>("wireguardpeers") {
        let key: PublicKey = peer["spec"]["publicKey"].as_str().unwrap().parse().unwrap();
        let status = serde_json::from_value::<WireGuardPeer>(peer).unwrap().status.unwrap();
        assert_eq!(status.fingerprint, Some(key.fingerprint()));
        let config = secret(&status.config_secret.unwrap(), "wg.conf");
        assert!(config.contains(&format!("PublicKey = {}\n", gateway.vpn_key().public_key())));
        assert!(config.contains(&format!("PresharedKey = {}\n", gateway.preshared_key(&key).reveal())));
    }
    for bridge in stored::<Value>("networkbridges") {
        assert_eq!(bridge["status"]["localPublicKey"], gateway.bridge_key().public_key().to_string());
    }
}

#[test]
fn a_token_that_was_handed_out_still_names_its_grant() {
    let key = TokenKey(secret(AUTHZ_SECRET, AUTHZ_SECRET_KEY).parse().unwrap());
    let grant = named::<FederationGrant>("federationgrants", "skill-x");
    let uid = grant.uid().unwrap();
    let token = secret(&grant.status.unwrap().token_secret.unwrap(), TOKEN_KEY);
    assert_eq!(key.verify(&token), Some(uid.as_str()));
    assert_eq!(key.token(&uid).reveal(), token);
}
