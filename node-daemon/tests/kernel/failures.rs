//! Refusals by the kernel, and other programs' changes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use postern_crds::internal::Subject;
use postern_node::rules::applied::{TenantState, Update};
use postern_policy::Protocol::Tcp;
use serde_json::json;

use crate::lab::{Client, Daemon, Host, Lab, fresh_port};
use crate::scenario::Scenario;

pub fn connects(lab: &Lab, uid: u32, to: &str) -> bool {
    Client::new(&lab.node, uid, Some(Tcp), fresh_port(), to.parse().unwrap()).passes(&lab.listeners)
}

pub fn restricted() -> Scenario {
    Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/24"}))
}

/// Another process, which owns the table until it ends.
fn squat(node: &Host, table: &str) -> Child {
    let mut nft =
        node.run(|| Command::new("nft").arg("-i").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    writeln!(nft.stdin.as_ref().unwrap(), "add table inet {table} {{ flags owner; }}\nlist tables").unwrap();
    let mut lines = BufReader::new(nft.stdout.as_mut().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == format!("table inet {table}")));
    nft
}

#[test]
fn a_foreign_table_fails_only_what_needs_it_and_the_tenants_pods_are_held() {
    for already_running in [true, false] {
        let lab = Lab::new();
        let mut daemon = Daemon::start(&lab.node, true);
        if already_running {
            daemon.apply(Scenario::default().all_updates());
        }
        let mut squatter = squat(&lab.node, "tenant_egress");
        let scenario = restricted().with_policy(json!({"default": "Deny", "appliesTo": ["uid:5001"]}));
        assert!(connects(&lab, 5001, "192.0.2.1:80"));

        let failures = daemon.try_apply(scenario.all_updates());
        assert_eq!(Vec::from_iter(failures.keys()), [&Subject::Tenant("acme".into())]);
        assert!(
            failures.values().all(|it| it.to_string().contains("table inet tenant_egress: Operation not permitted")),
            "{failures:?}"
        );
        assert!(!connects(&lab, 5001, "192.0.2.1:80"));
        let classified = lab.node.nft("list set inet postern_callers pods_ipv4");
        assert!(classified.contains("10.244.0.12") && !classified.contains("10.244.0.10"), "{classified}");

        drop(squatter.stdin.take());
        squatter.wait().unwrap();
        daemon.apply(vec![scenario.tenant_update("acme")]);
        assert!(connects(&lab, 5000, "192.0.2.1:80") && !connects(&lab, 5000, "198.51.100.1:80"));
    }
}

#[test]
fn a_tenant_that_the_kernel_refuses_fails_alone() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    assert!(connects(&lab, 5000, "198.51.100.1:80"));
    // The kernel takes no name of more than 255 bytes.
    let name = "x".repeat(300);
    let bad = TenantState {
        uid: None,
        pods: restricted().tenant_state("kube-system").pods,
        ..restricted().tenant_state("acme")
    };
    let mut updates = restricted().all_updates();
    updates.insert(2, Update::Tenant(name.clone(), Some(Arc::new(bad))));
    assert_eq!(Vec::from_iter(daemon.try_apply(updates).into_keys()), [Subject::Tenant(name)]);
    assert!(connects(&lab, 5000, "192.0.2.1:80") && !connects(&lab, 5000, "198.51.100.1:80"));
}

#[test]
fn unlocked_tables_are_watched_and_repaired() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, false);
    let mut monitor = lab.node.run(|| daemon.enforcer.kernel_and_state().0.monitor().unwrap());
    daemon.apply(restricted().all_updates());
    let intact = lab.node.listing();
    lab.node.nft("add table inet neighbour\ndelete table inet neighbour");
    assert!(!monitor.saw_tampering().unwrap());

    for tampering in [
        "flush chain inet tenant_egress users",
        "delete element inet tenant_egress users { 5000 }",
        "add element inet tenant_egress to_any_ipv4_24 { 5000 . 198.51.100.0 }",
        "add chain inet tenant_egress extra\ninsert rule inet tenant_egress output tcp dport { 80, 81 } goto extra",
        "add table inet tenant_egress { flags dormant; }",
        "flush ruleset",
    ] {
        lab.node.nft(tampering);
        assert!(connects(&lab, 5000, "198.51.100.1:80"), "{tampering}");
        assert!(monitor.saw_tampering().unwrap(), "{tampering}");
        daemon.enforcer.force_resync();
        daemon.apply(restricted().all_updates());
        assert!(!connects(&lab, 5000, "198.51.100.1:80"), "{tampering}");
        assert_eq!(lab.node.listing(), intact, "{tampering}");
    }
}
