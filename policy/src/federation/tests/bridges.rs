use super::*;

fn found(bridges: &[Bridge]) -> Vec<String> {
    let conflicts = conflicts(bridges, &cidrs(&["10.244.0.0/16"]));
    conflicts.iter().map(|(name, conflict)| format!("{name}: {conflict}")).collect()
}

#[test]
fn six_of_the_twelve_moves_are_legal() {
    let moves = BridgeState::ALL.into_iter().flat_map(|from| BridgeState::ALL.map(|to| (from, to)));
    let legal: Vec<_> = moves
        .filter(|&(from, to)| from != to && from.may_become(to))
        .map(|(from, to)| format!("{from}>{to}"))
        .collect();
    assert_eq!(
        legal.join(" "),
        "Proposed>Active Proposed>Revoked Active>Suspended Active>Revoked Suspended>Active Suspended>Revoked"
    );
}

#[test]
fn the_younger_of_two_bridges_to_one_network_gives_way_and_is_not_active() {
    let twin = Bridge { network_id: "OLD".into(), ..bridge("a-twin", 2, None) };
    let stranger = Bridge { peer: "other".into(), network_id: "old".into(), ..bridge("stranger", 3, None) };
    let all = vec![twin, bridge("old", 1, None), stranger];
    assert_eq!(found(&all), ["a-twin: spec.networkId: the older bridge old has the same peer and network"]);
    let indexed = Bridges::new(all, &CidrList::default());
    assert_eq!(indexed.of_peer("partner").iter().map(Bridge::is_active).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn remote_ranges_conflict_when_they_hold_or_lie_within_the_clusters_or_an_older_bridges() {
    let old = bridge("old", 1, Some(tunnel(1, &["192.0.2.0/25", "fd00:1::/48"])));
    for (range, expected) in [
        ("192.0.2.128/25", None),
        ("fd00:2::/48", None),
        ("192.0.2.0/25", Some("192.0.2.0/25 of the older bridge old")),
        ("192.0.2.7", Some("192.0.2.0/25 of the older bridge old")),
        ("192.0.0.0/16", Some("192.0.2.0/25 of the older bridge old")),
        ("fd00::/16", Some("fd00:1::/48 of the older bridge old")),
        ("10.0.0.0/8", Some("10.244.0.0/16, which is this cluster's own")),
        ("10.244.3.0/24", Some("10.244.0.0/16, which is this cluster's own")),
    ] {
        let found = found(&[bridge("new", 2, Some(tunnel(2, &[range]))), old.clone()]);
        assert_eq!(found.first().and_then(|text| text.split(" overlaps ").nth(1)), expected, "{range}");
    }
}

#[test]
fn a_revoked_bridge_gives_up_its_key_and_ranges_and_a_suspended_one_does_not() {
    let old = |state| Bridge { state, ..bridge("old", 1, Some(tunnel(1, &["192.0.2.0/24"]))) };
    for new in [tunnel(1, &["198.51.100.0/24"]), tunnel(2, &["192.0.2.0/24"])] {
        let new = bridge("new", 2, Some(new));
        assert_eq!(found(&[old(BridgeState::Suspended), new.clone()]).len(), 1);
        assert_eq!(found(&[old(BridgeState::Revoked), new]), [""; 0]);
    }
}
