use super::*;

fn indexed(bridges: Vec<Bridge>) -> Bridges {
    Bridges::new(bridges, &CidrList::default())
}

#[test]
fn a_remembered_expiry_can_only_shorten_the_default_lifetime() {
    assert_eq!(expiry(None, day(10), None), day(40));
    assert_eq!(expiry(None, day(10), Some(day(31))), day(31));
    assert_eq!(expiry(None, day(10), Some(day(99))), day(40));
    assert_eq!(expiry(Some(day(99)), day(10), Some(day(31))), day(99));
}

#[test]
fn a_grant_is_active_while_it_is_live_and_has_a_bridge_if_it_needs_one() {
    let suspended = Bridge { state: BridgeState::Suspended, ..bridge("a", 1, None) };
    let only_a = Grant { networks: vec!["A".into()], ..grant() };
    for (grant, bridges, now, expected) in [
        (grant(), vec![], 29, GrantActivity::Active),
        (grant(), vec![], 30, GrantActivity::Expired),
        (Grant { revoked: true, ..grant() }, vec![], 30, GrantActivity::Revoked),
        (grant(), vec![suspended.clone()], 1, GrantActivity::NoActiveBridge),
        (grant(), vec![suspended.clone(), bridge("b", 1, None)], 1, GrantActivity::Active),
        (only_a.clone(), vec![bridge("a", 1, None)], 1, GrantActivity::Active),
        (only_a.clone(), vec![suspended, bridge("b", 1, None)], 1, GrantActivity::NoActiveBridge),
        (only_a, vec![], 1, GrantActivity::NoActiveBridge),
    ] {
        assert_eq!(grant.activity(&indexed(bridges), day(now)), expected, "{grant:?}");
    }
}

#[test]
fn admin_or_migrate_with_three_empty_lists_is_a_finding() {
    for scope in Scope::ALL {
        let open = Grant { scopes: vec![scope], ..grant() };
        let powerful = matches!(scope, Scope::Admin | Scope::Migrate);
        assert_eq!(open.findings(day(1)) == [Finding::UnrestrictedScope], powerful, "{scope}");
        for narrowed in [
            Grant { instances: vec!["i".into()], ..open.clone() },
            Grant { networks: vec!["n".into()], ..open.clone() },
            Grant { sources: cidrs(&["192.0.2.0/24"]), ..open.clone() },
        ] {
            assert_eq!(narrowed.findings(day(1)), []);
        }
    }
}

#[test]
fn a_grant_is_expiring_for_its_last_seven_days_and_says_when_that_changes() {
    let at = |now| (grant().findings(day(now)), grant().next_change(day(now)));
    assert_eq!(at(22), (vec![], Some(day(23))));
    assert_eq!(at(23), (vec![Finding::Expiring], Some(day(30))));
    assert_eq!(at(30), (vec![], None));
}

#[test]
fn a_service_is_opened_only_to_the_sources_behind_a_tunnel_and_never_for_an_instance() {
    let sources = cidrs(&["192.0.2.7", "198.51.0.0/16", "203.0.113.0/24"]);
    let service = Grant { resource_kind: "Service".into(), sources, ..grant() };
    let tunnel = tunnel(1, &["192.0.2.0/24", "198.51.100.0/24", "fd00::/48"]);
    assert_eq!(service.sources_behind(&tunnel), cidrs(&["192.0.2.7", "198.51.100.0/24"]));
    assert_eq!(grant().sources_behind(&tunnel), tunnel.remote_cidrs);
    assert_eq!((service.direct_service(), grant().direct_service()), (Some("skill-x"), None));
    assert_eq!(Grant { instances: vec!["i".into()], ..service }.direct_service(), None);
}

#[test]
fn a_case_shows_every_axis_also_after_one_has_failed() {
    let grant = Grant { instances: vec!["i-1".into(), "i-2".into()], ..grant() };
    let access = Access { namespace: "acme", kind: "skill", id: Some("skill-x"), scope: Scope::Write };
    let call = Call { access, instance: None, network: Some("a"), client: "192.0.2.7".parse().ok() };
    let bridges = indexed(vec![bridge("a", 1, Some(tunnel(1, &["192.0.2.0/24"])))]);
    let case = Case { grant: &grant, call, bridges: &bridges, now: day(1) };
    assert_eq!(
        case.checks().map(|check| format!("{} {check}", check.passed)),
        [
            "true validity: supplied live, allowed [live]",
            "true namespace: supplied acme, allowed [acme]",
            "true resource kind: supplied skill, allowed [skill]",
            "true resource id: supplied skill-x, allowed [skill-x]",
            "false scope: supplied write, allowed [read]",
            "true bridge: supplied a from 192.0.2.7, allowed [a from 192.0.2.0/24]",
            "false instance: supplied nothing, allowed [i-1, i-2]",
            "true network: supplied a, allowed any",
            "true source address: supplied 192.0.2.7, allowed any",
        ]
    );
    assert_eq!(case.refusal().map(|check| check.axis), Some(Axis::Scope));
}
