//! The address allowlist, and whose word counts for the client's address.

use axum::body::Body;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};

use crate::client::{Ask, Reply, SKILL_X};
use crate::fixture::Running;

const FORBIDDEN: &str = "403 forbidden_ip";

/// 127.0.0.1 is a trusted proxy and is not listed, 127.0.0.2 is listed, and 127.0.0.3 is neither.
fn guarded() -> (Running, Ask) {
    let mut service = Running::start(json!({"ipAllowlist": ["127.0.0.2", "192.0.2.0/24", "2001:db8::/32"]}));
    let ask = Ask::forwarded(&service.grant("skills", json!({})));
    assert_eq!(service.outcome(&ask.clone().from(2)), "200");
    (service, ask)
}

/// Calls the routes with no connection, and so with no peer.
fn without_a_socket(service: &Running, token: &str) -> (u16, Vec<u8>) {
    let request = hyper::Request::get("/v1/federation")
        .header("authorization", format!("Bearer {token}"))
        .header("x-forwarded-method", "GET")
        .header("x-forwarded-uri", SKILL_X)
        .header("x-forwarded-for", "192.0.2.7");
    service.runtime.block_on(async {
        let routes = TowerToHyperService::new(service.routes.clone());
        let response = routes.call(request.body(Body::empty()).unwrap()).await.unwrap();
        (response.status().as_u16(), axum::body::to_bytes(response.into_body(), 1024).await.unwrap().into())
    })
}

#[test]
fn an_empty_allowlist_allows_any_address_and_an_unknown_one() {
    let mut service = Running::start(json!({}));
    let token = service.grant("skills", json!({}));
    assert_eq!(service.outcome(&Ask::forwarded(&token).from(3)), "200");
    assert_eq!(without_a_socket(&service, &token).0, 200);
}

#[test]
fn an_unlisted_and_an_unknown_address_are_refused_with_one_body() {
    let (mut service, ask) = guarded();
    let unlisted: Reply = service.ask(&ask.from(3));
    assert_eq!(unlisted.outcome(), FORBIDDEN);
    let token = service.grant("skills", json!({}));
    assert_eq!(without_a_socket(&service, &token), (403, unlisted.body.into_bytes()));
}

#[test]
fn only_a_trusted_proxy_can_speak_for_a_listed_client() {
    let (service, ask) = guarded();
    let forwarded = ask.with("x-forwarded-for", "192.0.2.7");
    assert_eq!(service.outcome(&forwarded), "200");
    assert_eq!(service.outcome(&forwarded.from(3)), FORBIDDEN);
}

#[test]
fn a_trusted_proxy_with_a_malformed_or_missing_header_is_judged_by_its_own_address() {
    let (service, ask) = guarded();
    assert_eq!(service.outcome(&ask), FORBIDDEN);
    assert_eq!(service.outcome(&ask.with("x-forwarded-for", "192.0.2")), FORBIDDEN);
}

#[test]
fn the_address_is_refused_before_the_token_is_looked_at() {
    let (service, _) = guarded();
    assert_eq!(service.outcome(&Ask::forwarded("rubbish").from(2)), "401 unauthorized");
    assert_eq!(service.outcome(&Ask::forwarded("rubbish").from(3)), FORBIDDEN);
}

#[test]
fn the_allowlist_alone_guards_an_application_with_any_method_and_path_and_no_token() {
    let (service, _) = guarded();
    for (method, path) in [("GET", "/v1/allowlist"), ("DELETE", "/v1/allowlist/"), ("POST", "/v1/allowlist/a/b?c")] {
        let ask = Ask::new(method, path);
        let forwarded = ask.clone().with("x-forwarded-for", "192.0.2.7");
        assert_eq!([ask.clone().from(2), forwarded.clone()].map(|ask| service.outcome(&ask)), ["200"; 2]);
        assert_eq!([ask.clone().from(3), ask, forwarded.from(3)].map(|ask| service.outcome(&ask)), [FORBIDDEN; 3]);
    }
    assert_eq!(service.metric(r#"decisions_total{endpoint="allowlist",outcome="forbidden_ip"}"#), 9);
    assert_eq!(Running::start(json!({})).outcome(&Ask::new("GET", "/v1/allowlist").from(3)), "200");
}

#[test]
fn the_header_is_read_over_several_lines_with_ports_and_brackets() {
    let client = |settings: Value| {
        let mut service = Running::start(settings);
        let ask = Ask::forwarded(&service.grant("skills", json!({"sourceCidrs": ["203.0.113.0/24"]})));
        let lines = ["1.2.3.4:80, é", "[2001:db8::7]:443", "[::ffff:127.0.0.1]"];
        service.ask(&lines.into_iter().fold(ask, |ask, line| ask.also("x-forwarded-for", line))).message()
    };
    assert_eq!(client(json!({})), "source address: supplied 2001:db8::7, allowed [203.0.113.0/24]");
    assert_eq!(
        client(json!({"forwardedFor": "leftmost"})),
        "source address: supplied 1.2.3.4, allowed [203.0.113.0/24]"
    );
}
