//! Tracked connections that outlive their opener, or the rules that let them open.

use std::collections::BTreeSet;
use std::sync::Arc;

use postern_crds::internal::{DocumentSpec, Subject};
use postern_node::desired::Event;
use postern_node::rules::applied::{TenantState, Update};
use postern_node::rules::conntrack::Conntrack;
use postern_policy::Protocol::Udp;
use postern_runtime::{Change, Key};
use serde_json::json;

use crate::lab::{Client, Daemon, Lab, fresh_port, node_state, pod_addresses};
use crate::pods::View;
use crate::scenario::Scenario;

#[test]
fn a_user_who_binds_the_port_of_a_tracked_connection_does_not_inherit_its_verdict() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/24"})).all_updates());
    for (opener, to, allowed) in
        [(0, "198.51.100.1:80", false), (5001, "[2001:db8::9]:80", false), (0, "192.0.2.1:80", true)]
    {
        let port = fresh_port();
        let passes =
            |uid: u32| Client::new(&lab.node, uid, Some(Udp), port, to.parse().unwrap()).passes(&lab.listeners);
        assert!(passes(opener));
        assert_eq!(passes(5000), allowed, "{to}");
        assert!(passes(opener));
    }
}

#[test]
fn a_connection_from_before_the_first_daemon_meets_allowlists_and_policies_that_cut_but_not_those_that_keep() {
    let deny_all =
        |existing: &str| Scenario::default().with_policy(json!({"default": "Deny", "existingConnections": existing}));
    for (scenario, goes_on) in [
        (Scenario::default().with_rule("acme", json!({"cidr": "198.51.100.0/24"})), false),
        (deny_all("Cut"), false),
        (deny_all("Keep"), true),
    ] {
        let lab = Lab::new();
        let clients = [(&lab.node, 5000), (&lab.pods[0], 0)]
            .map(|(host, uid)| Client::new(host, uid, None, fresh_port(), "192.0.2.1:0".parse().unwrap()));
        assert!(clients.iter().all(|client| client.passes(&lab.listeners)));
        Daemon::start(&lab.node, true).apply(scenario.all_updates());
        assert_eq!(clients.map(|client| client.passes(&lab.listeners)), [goes_on; 2], "{scenario:?}");
    }
}

/// `solo` has a user and no pod.
fn solo_may_reach(range: &str) -> Scenario {
    Scenario::default().with_rule("solo", json!({"cidr": range}))
}

fn solos_client(lab: &Lab) -> Client {
    Client::new(&lab.node, 65533, Some(Udp), fresh_port(), "192.0.2.1:80".parse().unwrap())
}

#[test]
fn a_change_for_a_user_passes_over_conntrack_only_once_that_user_has_opened_a_connection() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(solo_may_reach("198.51.100.0/24").all_updates());
    daemon.sweep_again();
    let (client, before) = (solos_client(&lab), daemon.passes);
    let neighbour = Client::new(&lab.node, 5000, Some(Udp), fresh_port(), "192.0.2.1:80".parse().unwrap());
    assert!(neighbour.passes(&lab.listeners) && !client.passes(&lab.listeners));
    daemon.apply(vec![solo_may_reach("192.0.2.0/24").tenant_update("solo")]);
    daemon.sweep_again();
    assert_eq!(daemon.passes, before);

    // The second packet settles the connection, and the third takes the shortest way.
    assert!((0..3).all(|_| client.passes(&lab.listeners)));
    daemon.apply(vec![solo_may_reach("198.51.100.0/24").tenant_update("solo")]);
    assert!(!client.passes(&lab.listeners));
    daemon.apply(vec![solo_may_reach("192.0.2.0/24").tenant_update("solo")]);
    assert!(client.passes(&lab.listeners));
    assert_eq!(daemon.passes, before + 2);
}

#[test]
fn a_first_connection_that_appears_just_after_a_skipped_sweep_is_met_by_the_second() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(solo_may_reach("198.51.100.0/24").all_updates());
    daemon.sweep_again();
    daemon.apply(vec![solo_may_reach("192.0.2.0/24").tenant_update("solo")]);
    let (client, before) = (solos_client(&lab), daemon.passes);
    assert!(client.passes(&lab.listeners));
    daemon.sweep_again();
    assert_eq!(daemon.passes, before + 1);
}

#[test]
fn a_connection_is_still_cut_after_a_flush_has_lost_the_note_of_its_opener() {
    let lab = Lab::new();
    let (open, client) = (solo_may_reach("192.0.2.0/24"), solos_client(&lab));
    Daemon::start(&lab.node, true).apply(open.all_updates());
    assert!(client.passes(&lab.listeners));
    let is_noted = || lab.node.nft("list set inet postern_callers openers").contains("65533");
    assert!(is_noted());
    lab.node.nft("flush ruleset");

    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(open.all_updates());
    assert!(client.passes(&lab.listeners) && !is_noted());
    daemon.apply(vec![solo_may_reach("198.51.100.0/24").tenant_update("solo")]);
    assert!(!client.passes(&lab.listeners));
}

#[test]
fn a_uid_that_passes_to_a_restricted_tenant_is_cut_before_its_last_holder_lets_go() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    let holder = |uid| Update::Tenant("earlier".into(), Some(Arc::new(TenantState { uid, ..TenantState::default() })));
    daemon.apply(vec![Update::Node(Arc::new(node_state())), holder(Some(65533))]);
    let client = solos_client(&lab);
    assert!(client.passes(&lab.listeners));
    daemon.apply(vec![solo_may_reach("198.51.100.0/24").tenant_update("solo")]);
    assert!(!client.passes(&lab.listeners));
    daemon.apply(vec![holder(None)]);
    assert!(!client.passes(&lab.listeners));
}

#[test]
fn a_uid_that_passes_between_restricted_tenants_has_only_the_seconds_allowlist_whichever_plan_comes_first() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let (mut view, mut daemon) = (View::open(&lab, folder.path(), &[]), Daemon::start(&lab.node, true));
    daemon.apply(vec![Update::Node(Arc::new(node_state()))]);
    let mut verdicts_after = |version: i64, tenant: &str, uid: Option<u32>, range: &str| {
        let user = uid.map(|uid| json!({"uid": uid}));
        let content = json!({"user": user, "egress": [{"name": "rule", "target": {"cidrs": [range]}}]}).to_string();
        let plan = (version, DocumentSpec { content, ..DocumentSpec::default() });
        view.desired.apply(Event::Plan(Change::Upsert(Key::global(&format!("tenant.{tenant}")), plan)));
        let updates = view.desired.take_stale().into_iter().filter_map(|subject| {
            let Subject::Tenant(name) = subject else { return None };
            let state = view.desired.tenant(&name, view.pods.addresses(), &node_state());
            Some(Update::Tenant(name, state.map(Arc::new)))
        });
        daemon.apply(updates.collect());
        ["192.0.2.1:80", "198.51.100.1:80"]
            .map(|to| Client::new(&lab.node, 7000, Some(Udp), fresh_port(), to.parse().unwrap()).passes(&lab.listeners))
    };
    assert_eq!(verdicts_after(2, "first", Some(7000), "192.0.2.0/24"), [true, false]);
    assert_eq!(verdicts_after(3, "second", Some(7000), "198.51.100.0/24"), [false, true]);
    // A write that was under way when the UID passed.
    assert_eq!(verdicts_after(4, "first", Some(7000), "192.0.2.0/25"), [false, true]);
    assert_eq!(verdicts_after(5, "first", None, "192.0.2.0/25"), [false, true]);
}

#[test]
fn a_flow_that_was_cut_goes_on_once_its_name_is_allowed_and_looked_up() {
    let lab = Lab::new();
    let allowing = |spec| Scenario::default().with_rule("acme", spec);
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(allowing(json!({"cidr": "192.0.2.0/24"})).all_updates());
    let clients = [(&lab.pods[0], 0), (&lab.node, 5000)]
        .map(|(host, uid)| Client::new(host, uid, Some(Udp), fresh_port(), "192.0.2.1:80".parse().unwrap()));
    let passing = || clients.each_ref().map(|client| client.passes(&lab.listeners));
    assert_eq!(passing(), [true; 2]);
    daemon.apply(vec![allowing(json!({"hosts": ["a.example"]})).tenant_update("acme")]);
    daemon.sweep_again();
    assert_eq!(passing(), [false; 2]);

    daemon.learn("acme", &"a.example".parse().unwrap(), [192, 0, 2, 1].into());
    daemon.sweep_again();
    assert_eq!(passing(), [true; 2]);
}

#[test]
fn a_pod_that_comes_or_goes_is_judged_in_the_background_and_only_its_tenants_flows_are_listed() {
    let lab = Lab::new();
    let scenario = Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/24"}));
    let with_member = |member: &str| {
        let mut tenant = scenario.tenant_state("acme");
        Arc::make_mut(&mut tenant.members).insert(member.parse().unwrap());
        Update::Tenant("acme".into(), Some(Arc::new(tenant)))
    };
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply([scenario.all_updates(), vec![with_member("2001:db8::9")]].concat());
    let clients =
        [0, 2].map(|pod| Client::new(&lab.pods[pod], 0, Some(Udp), fresh_port(), "[2001:db8::9]:80".parse().unwrap()));
    let passing = || clients.each_ref().map(|client| client.passes(&lab.listeners));
    assert_eq!(passing(), [true; 2]);
    let (mut conntrack, mut listed) = (lab.node.run(|| Conntrack::open().unwrap()), Vec::new());
    let note = |flow: &postern_node::rules::conntrack::Flow| {
        listed.push(flow.source.ip());
        false
    };
    conntrack.find(Some(&BTreeSet::from(pod_addresses(0))), note).unwrap();
    assert_eq!(listed, [pod_addresses(0)[1]]);

    let before = daemon.passes;
    daemon.apply(vec![with_member("2001:db8::10")]);
    assert_eq!(daemon.passes, before);
    daemon.sweep_again();
    assert_eq!(passing(), [false, true]);
}
