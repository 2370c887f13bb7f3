//! Proxies that pass on whatever headers the client sent, as ingress controllers do by default.

use serde_json::{Value, json};

use crate::certificates::{forwarded, uri};
use crate::client::{Ask, SKILL_X};
use crate::fixture::{INSTANCE, NETWORK, Running};

const NO_ROUTE: &str = "403 forbidden_route";
const OTHERS_SKILL: &str = "/api/globex/skill/skill-x";

/// What `auth-url` sends. Its own method is always GET.
fn ingress_nginx(endpoint: &str, token: &str, method: &str, path: &str) -> Ask {
    Ask::new("GET", endpoint)
        .with("authorization", &format!("Bearer {token}"))
        .with("x-original-method", method)
        .with("x-original-url", &format!("https://federation.example{path}"))
}

/// What a bare `forwardAuth` sends.
fn traefik(token: &str) -> Ask {
    Ask::forwarded(token).with("x-forwarded-proto", "https")
}

fn with_a_grant(settings: Value, grant: Value) -> (Running, String) {
    let mut service = Running::start(settings);
    service.bridge("trusted", json!({}));
    let token = service.grant("skills", grant);
    (service, token)
}

#[test]
fn the_original_headers_say_what_the_client_asked_for() {
    let (service, token) = with_a_grant(json!({}), json!({}));
    let outcome = |method: &str, path: &str| service.outcome(&ingress_nginx("/v1/federation", &token, method, path));
    assert_eq!(outcome("GET", &format!("{SKILL_X}?page=2")), "200");
    assert_eq!(outcome("DELETE", SKILL_X), "403 forbidden_scope");
    assert_eq!(outcome("GET", OTHERS_SKILL), "403 forbidden_resource");

    let by_uri = ingress_nginx("/v1/federation", &token, "GET", SKILL_X).without("x-original-url");
    assert_eq!(service.outcome(&by_uri.with("x-original-uri", SKILL_X)), "200");
}

#[test]
fn a_client_that_describes_another_request_than_its_proxy_does_is_refused() {
    let (service, token) = with_a_grant(json!({}), json!({}));
    let asking = |method, path| ingress_nginx("/v1/federation", &token, method, path);
    assert_eq!(service.outcome(&asking("GET", SKILL_X).about("GET", SKILL_X)), "200");
    for (lie, cause) in [
        (asking("DELETE", OTHERS_SKILL).about("GET", SKILL_X), "X-Forwarded-Method and X-Original-Method"),
        (asking("GET", OTHERS_SKILL).with("x-forwarded-uri", SKILL_X), "X-Forwarded-Uri and X-Original-URL"),
        (asking("GET", OTHERS_SKILL).with("x-original-uri", SKILL_X), "X-Original-URI and X-Original-URL"),
        (traefik(&token).about("DELETE", SKILL_X).with("x-original-method", "GET"), "contradict"),
        (asking("DELETE", SKILL_X).also("x-original-method", "GET"), "X-Original-Method is repeated"),
    ] {
        let reply = service.ask(&lie);
        assert!(reply.outcome() == NO_ROUTE && reply.message().contains(cause), "{reply:?}");
    }
}

#[test]
fn a_request_line_that_is_not_the_clients_is_refused() {
    let (service, token) = with_a_grant(json!({"originalRequest": "request-line"}), json!({}));
    let asking = |method| ingress_nginx(&format!("/v1/federation{SKILL_X}"), &token, method, SKILL_X);
    assert_eq!(service.outcome(&asking("GET")), "200");
    assert_eq!(
        service.ask(&asking("DELETE")).message(),
        "the request line and X-Original-Method contradict each other"
    );
}

#[test]
fn neither_the_host_nor_a_detour_changes_the_path_that_is_judged() {
    let (service, token) = with_a_grant(json!({}), json!({}));
    let asking = |path: &str| ingress_nginx("/v1/federation", &token, "GET", path);
    let hidden = asking("").with("x-original-url", &format!("https://federation.example?{OTHERS_SKILL}"));
    assert_eq!(service.outcome(&hidden), "403 forbidden_resource");
    assert_eq!(service.outcome(&asking(&format!("{SKILL_X}/"))), "200");
    for detour in ["/api/acme/skill/skill-y/../skill-x", "/api/acme/skill/y/%2e%2e/skill-x", "/api/acme/skill//skill-x"]
    {
        assert_eq!(service.outcome(&asking(detour)), NO_ROUTE, "{detour}");
    }
}

#[test]
fn an_instance_and_a_network_count_only_if_such_a_proxy_is_said_to_overwrite_them() {
    let lists = json!({"nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [NETWORK]});
    for (overwritten, expected) in [
        (json!(null), "403 forbidden_bridge"),
        (json!(["X-Sdwan-Network"]), "403 forbidden_instance"),
        (json!(["X-Calling-Instance", "X-Sdwan-Network"]), "200"),
    ] {
        let (service, token) = with_a_grant(json!({"overwrittenHeaders": overwritten}), lists.clone());
        for ask in [traefik(&token), ingress_nginx("/v1/federation", &token, "GET", SKILL_X)] {
            let reply = service.ask(&ask.with("x-calling-instance", INSTANCE).with("x-sdwan-network", NETWORK));
            assert_eq!(reply.outcome(), expected);
            assert!(reply.status == 200 || reply.message().contains("overwrittenHeaders"), "{reply:?}");
        }
    }
}

#[test]
fn a_certificate_that_ingress_nginx_may_have_passed_on_does_not_count() {
    for (proxy, overwritten, expected) in [
        ("nginx", json!(["Ssl-Client-Cert"]), "200"),
        ("nginx", json!(null), "403 forbidden_instance"),
        ("traefik", json!(["Ssl-Client-Cert"]), "403 forbidden_instance"),
        ("envoy", json!(null), "403 forbidden_instance"),
    ] {
        let settings = json!({"instance": {"from": proxy}, "overwrittenHeaders": overwritten});
        let (service, token) = with_a_grant(settings, json!({"nodeInstanceIds": [INSTANCE]}));
        let (header, certificate) = forwarded(proxy, &[&uri(INSTANCE)]);
        let ask = ingress_nginx("/v1/federation", &token, "GET", SKILL_X).with(header, &certificate);
        assert_eq!(service.outcome(&ask), expected, "{proxy}");
    }
}
