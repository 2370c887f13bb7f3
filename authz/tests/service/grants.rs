//! Tokens, resources, bridges, and the three lists of a grant.

use jiff::{SignedDuration, Timestamp};
use postern_runtime::{Change, Key};
use serde_json::{Value, json};

use crate::client::{Ask, SKILL_X};
use crate::eventually;
use crate::fixture::{INSTANCE, NETWORK, Running};

const UNAUTHORIZED: &str = "401 unauthorized";
const NO_BRIDGE: &str = "403 forbidden_bridge";

/// A grant with all three lists, and a request that meets them. The peer has a second Active bridge.
fn pessimistic() -> (Running, Ask) {
    let mut service = Running::start(json!({}));
    service.bridge("trusted", json!({}));
    service.bridge("second", json!({"networkId": "second"}));
    let lists =
        json!({"nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [NETWORK], "sourceCidrs": ["fd00:abcd:1234::/48"]});
    let ask = Ask::forwarded(&service.grant("skills", lists))
        .with("x-calling-instance", INSTANCE)
        .with("x-sdwan-network", NETWORK)
        .with("x-forwarded-for", "fd00:abcd:1234:1::9");
    assert_eq!(service.outcome(&ask), "200");
    (service, ask)
}

fn unrestricted() -> (Running, Ask) {
    let mut service = Running::start(json!({}));
    let ask = Ask::forwarded(&service.grant("skills", json!({})));
    assert_eq!(service.outcome(&ask), "200");
    (service, ask)
}

fn tunnel(range: &str) -> Value {
    json!({"tunnel": {"publicKey": "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=", "remoteCidrs": [range]}})
}

#[test]
fn a_pessimistic_grant_refuses_each_value_that_is_wrong_or_missing_and_names_it() {
    let (service, ask) = pessimistic();
    for (header, wrong, code, axis, allowed) in [
        ("x-calling-instance", "another", "forbidden_instance", "instance", INSTANCE),
        ("x-sdwan-network", "second", "forbidden_network", "network", NETWORK),
        ("x-forwarded-for", "fd00:abcd:1235::9", "forbidden_source", "source address", "fd00:abcd:1234::/48"),
    ] {
        let reply = service.ask(&ask.clone().with(header, wrong));
        assert_eq!(reply.outcome(), format!("403 {code}"));
        assert_eq!(reply.message(), format!("{axis}: supplied {wrong}, allowed [{allowed}]"));
        assert_eq!(service.outcome(&ask.clone().without(header)), format!("403 {code}"));
    }
    assert_eq!(service.outcome(&ask.with("x-calling-instance", &INSTANCE.to_uppercase())), "200");
}

#[test]
fn an_empty_list_restricts_nothing() {
    let (mut service, ask) = pessimistic();
    service.grant("skills", json!({}));
    let other = ask.with("x-calling-instance", "another").with("x-sdwan-network", "second");
    assert_eq!(service.outcome(&other.with("x-forwarded-for", "192.0.2.7")), "200");
}

#[test]
fn a_direct_clients_own_trust_headers_gain_it_nothing() {
    let (mut service, ask) = pessimistic();
    for (list, value, expected) in [
        ("nodeInstanceIds", INSTANCE, "403 forbidden_instance"),
        ("sdwanNetworkIds", NETWORK, "403 forbidden_network"),
        ("sourceCidrs", "fd00:abcd:1234::/48", "403 forbidden_source"),
    ] {
        service.grant("skills", json!({list: [value]}));
        assert_eq!(service.outcome(&ask), "200");
        assert_eq!(service.outcome(&ask.clone().from(2)), expected);
    }
}

#[test]
fn a_repeated_header_fails_where_a_missing_one_would_pass() {
    let (mut service, ask) = pessimistic();
    service.grant("skills", json!({}));
    assert_eq!(service.outcome(&ask.clone().without("x-sdwan-network")), "200");
    assert_eq!(service.outcome(&ask.clone().also("x-sdwan-network", NETWORK)), NO_BRIDGE);
    assert_eq!(service.outcome(&ask.clone().also("x-forwarded-uri", SKILL_X)), "403 forbidden_route");
    assert_eq!(service.outcome(&ask.clone().also("x-forwarded-method", "GET")), "403 forbidden_route");
    assert_eq!(service.outcome(&ask.also("authorization", "Bearer x")), UNAUTHORIZED);
}

#[test]
fn an_allowed_request_tells_the_backend_the_grant_the_peer_and_the_subject() {
    let (mut service, ask) = unrestricted();
    service.grant("skills", json!({"remoteSubject": "zoë@partner\r\nx-admin: 100%"}));
    let reply = service.ask(&ask);
    assert_eq!(
        ["x-postern-grant", "x-postern-peer", "x-postern-remote-subject", "x-admin"].map(|name| reply.header(name)),
        [Some("acme/skills"), Some("partner"), Some("zo%C3%AB@partner%0D%0Ax-admin: 100%25"), None]
    );
}

#[test]
fn no_scope_implies_another() {
    let (mut service, ask) = unrestricted();
    let calls =
        [("read", "GET", ""), ("write", "PUT", ""), ("admin", "GET", "/admin"), ("migrate", "POST", "/migrate")];
    for (granted, ..) in calls {
        service.grant("skills", json!({"permissionScopes": [granted]}));
        for (needed, method, rest) in calls {
            let outcome = service.outcome(&ask.clone().about(method, &format!("{SKILL_X}{rest}")));
            assert_eq!(
                outcome,
                if needed == granted { "200" } else { "403 forbidden_scope" },
                "{granted} for {needed}"
            );
        }
    }
}

#[test]
fn a_grant_covers_its_own_resource_in_its_own_namespace() {
    let (mut service, ask) = unrestricted();
    let every_skill = Ask::forwarded(&service.grant("all", json!({"resourceId": null})));
    let (elsewhere, unrouted) = ("403 forbidden_resource", "403 forbidden_route");
    for (target, for_one, for_all) in [
        ("/api//acme/./skill/skill%2dx?page=2", "200", "200"),
        ("/api/acme/skill/skill-y", elsewhere, "200"),
        ("/api/acme/skill/skill-x/../skill-y", elsewhere, "200"),
        ("/api/acme/skill", elsewhere, "200"),
        ("/api/acme/secret/skill-x", elsewhere, elsewhere),
        ("/api/globex/skill/skill-x", elsewhere, elsewhere),
        ("/api/acme/skill/skill-x/%2e%2e/%2e%2e/%2e%2e/globex/skill/skill-x", elsewhere, elsewhere),
        ("/api/acme/skill/skill-x%2f..%2fskill-y", unrouted, unrouted),
        ("/metrics", unrouted, unrouted),
    ] {
        let outcomes = [&ask, &every_skill].map(|ask| service.outcome(&ask.clone().about("GET", target)));
        assert_eq!(outcomes, [for_one, for_all], "{target}");
    }
}

#[test]
fn the_original_request_is_read_only_where_the_settings_say() {
    let asks = |token: &str| {
        let own_line = |method, path| Ask::new(method, path).with("authorization", &format!("bearer {token}"));
        [
            own_line("GET", "/v1/federation/api/acme/skill/skill-x"),
            own_line("PURGE", "/v1/federation/api/acme/skill/skill-x").about("GET", SKILL_X),
            own_line("POST", "/v1/federation/").about("GET", SKILL_X).body("ignored"),
        ]
    };
    for (from, expected) in [
        ("forwarded-headers", ["403 forbidden_route", "200", "200"]),
        ("request-line", ["200", "403 forbidden_route", "403 forbidden_route"]),
    ] {
        let mut service = Running::start(json!({"originalRequest": from}));
        let token = service.grant("skills", json!({}));
        assert_eq!(asks(&token).map(|ask| service.outcome(&ask)), expected, "{from}");
    }
}

#[test]
fn a_token_that_is_missing_unknown_expired_or_revoked_gets_one_answer() {
    let (mut service, ask) = unrestricted();
    let token = service.grant("skills", json!({}));
    let missing = service.ask(&ask.clone().without("authorization"));
    assert_eq!((missing.outcome().as_str(), missing.header("www-authenticate")), (UNAUTHORIZED, Some("Bearer")));
    for wrong in [
        ask.with("authorization", &format!("Basic {token}")),
        Ask::forwarded(token.split('.').next().unwrap()),
        Ask::forwarded(&service.grant("expired", json!({"expiresAt": Timestamp::now()}))),
        Ask::forwarded(&service.grant("revoked", json!({"revoked": true}))),
        Ask::forwarded(&service.grant("invalid", json!({"sourceCidrs": ["127.0.0.1/8"]}))),
    ] {
        let reply = service.ask(&wrong);
        assert_eq!((reply.status, &reply.body), (401, &missing.body));
    }
}

#[test]
fn the_token_of_a_grant_that_was_deleted_or_made_again_is_refused() {
    let (mut service, old) = unrestricted();
    let new = Ask::forwarded(&service.grant_with("skills", json!({"uid": "another"}), json!({}), Value::Null));
    assert_eq!([&old, &new].map(|ask| service.outcome(ask)), [UNAUTHORIZED, "200"]);
    assert_eq!(service.metric(r#"objects{kind="FederationGrant"}"#), 1);
    service.feed.change_grants(Change::Remove(Key::new("acme", "skills"), None));
    assert_eq!(service.outcome(&new), UNAUTHORIZED);
}

#[test]
fn a_grant_expires_by_the_services_own_clock() {
    let (mut service, ask) = unrestricted();
    let expiry = Timestamp::now() + SignedDuration::from_secs(2);
    service.grant("skills", json!({"expiresAt": expiry}));
    eventually(|| {
        let (before, outcome) = (Timestamp::now(), service.outcome(&ask));
        assert!(if outcome == "200" { before < expiry } else { expiry <= Timestamp::now() }, "{outcome} at {before}");
        outcome == UNAUTHORIZED
    });
}

#[test]
fn a_grant_without_an_expiry_ends_after_30_days_or_when_its_status_says_if_that_is_earlier() {
    let (mut service, ask) = unrestricted();
    let in_days = |days: i64| Timestamp::now() + SignedDuration::from_hours(24 * days);
    for (created, remembered, expected) in [(-29, 1, "200"), (-31, 99, UNAUTHORIZED), (0, -1, UNAUTHORIZED)] {
        let metadata = json!({"creationTimestamp": in_days(created)});
        service.grant_with("skills", metadata, json!({}), json!({"expiresAt": in_days(remembered)}));
        assert_eq!(service.outcome(&ask), expected, "{created} {remembered}");
    }
}

#[test]
fn only_an_active_bridge_of_the_grants_own_peer_counts() {
    let (mut service, unnamed) = unrestricted();
    let named = unnamed.clone().with("x-sdwan-network", NETWORK);
    service.bridge("strangers", json!({"peer": "stranger"}));
    assert_eq!([&unnamed, &named].map(|ask| service.outcome(ask)), ["200", NO_BRIDGE]);
    for (state, expected) in
        [("Proposed", NO_BRIDGE), ("Active", "200"), ("Suspended", NO_BRIDGE), ("Revoked", NO_BRIDGE)]
    {
        service.bridge("trusted", json!({"state": state}));
        assert_eq!([&unnamed, &named].map(|ask| service.outcome(ask)), [expected; 2], "{state}");
    }
}

#[test]
fn over_a_bridge_with_a_tunnel_the_client_must_be_within_its_remote_ranges() {
    let (mut service, ask) = unrestricted();
    service.bridge("trusted", tunnel("192.0.2.0/24"));
    for ask in [ask.clone(), ask.with("x-sdwan-network", NETWORK)] {
        assert_eq!(service.outcome(&ask.clone().with("x-forwarded-for", "192.0.2.7")), "200");
        assert_eq!(service.outcome(&ask.with("x-forwarded-for", "198.51.100.7")), NO_BRIDGE);
    }
}

#[test]
fn a_bridge_that_is_invalid_in_conflict_or_not_yet_examined_is_not_active() {
    let (mut service, ask) = unrestricted();
    for (range, reason, expected) in [
        ("127.0.0.0/8", Some("Progressing"), "200"),
        ("127.0.0.0/8", Some("Conflict"), NO_BRIDGE),
        ("127.0.0.0/8", None, NO_BRIDGE),
        ("127.0.0.1/8", Some("Applied"), NO_BRIDGE),
    ] {
        service.bridge_reported("b-second", tunnel(range), reason);
        assert_eq!(service.outcome(&ask), expected, "{range} {reason:?}");
    }
    service.bridge("b-second", json!({}));
    assert_eq!(service.outcome(&ask), "200");
    service.bridge("a-first", json!({"state": "Suspended"}));
    assert_eq!(service.outcome(&ask), NO_BRIDGE);
}
