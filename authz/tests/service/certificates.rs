//! The calling instance, from the client certificate that each proxy forwards.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rcgen::{CertificateParams, KeyPair, SanType};
use serde_json::{Value, json};

use crate::client::Ask;
use crate::fixture::{INSTANCE, Running};

pub const PROXIES: [&str; 3] = ["traefik", "nginx", "envoy"];
const REFUSED: &str = "403 forbidden_instance";

pub fn uri(instance: &str) -> String {
    format!("powernode://instance/{instance}")
}

/// The header in which `proxy` passes on a certificate with these URI SANs.
pub fn forwarded(proxy: &str, uris: &[&str]) -> (&'static str, String) {
    let mut parameters = CertificateParams::new(["node.partner.example".into()]).unwrap();
    parameters.subject_alt_names.extend(uris.iter().map(|&uri| SanType::URI(uri.try_into().unwrap())));
    let certificate = parameters.self_signed(&KeyPair::generate().unwrap()).unwrap();
    match proxy {
        "traefik" => ("x-forwarded-tls-client-cert", STANDARD.encode(certificate.der())),
        "nginx" => ("ssl-client-cert", utf8_percent_encode(&certificate.pem(), NON_ALPHANUMERIC).to_string()),
        _ => {
            let uris: String = uris.iter().map(|uri| format!(";URI={uri}")).collect();
            ("x-forwarded-client-cert", format!(r#"By=spiffe://edge;Hash=00ff;Subject="CN=node,O=a \"b\""{uris}"#))
        }
    }
}

/// A service with a grant for [`INSTANCE`] alone.
pub fn expecting(instance: Value) -> (Running, Ask) {
    let mut service = Running::start(json!({"instance": instance}));
    let ask = Ask::forwarded(&service.grant("skills", json!({"nodeInstanceIds": [INSTANCE]})));
    (service, ask)
}

#[test]
fn the_instance_is_the_one_uri_with_the_prefix() {
    let (own, other) = (uri(INSTANCE), uri("another"));
    for proxy in PROXIES {
        let (service, ask) = expecting(json!({"from": proxy}));
        for (uris, expected) in [
            (&[own.as_str()][..], "200"),
            (&["spiffe://partner/node", &own], "200"),
            (&[&other], REFUSED),
            (&[&own, &other], REFUSED),
            (&[&format!("{own}/more")], REFUSED),
            (&[INSTANCE], REFUSED),
            (&[], REFUSED),
        ] {
            let (header, value) = forwarded(proxy, uris);
            assert_eq!(service.outcome(&ask.clone().with(header, &value)), expected, "{proxy} {uris:?}");
        }
    }
}

#[test]
fn only_the_configured_header_from_a_trusted_proxy_is_read() {
    let header = |from: &str| match from {
        "header" => ("x-calling-instance", INSTANCE.into()),
        proxy => forwarded(proxy, &[&uri(INSTANCE)]),
    };
    let sources = || PROXIES.into_iter().chain(["header"]);
    for configured in sources() {
        let (service, ask) = expecting(json!({"from": configured}));
        for (sent, (name, value)) in sources().map(|sent| (sent, header(sent))) {
            let ask = ask.clone().with(name, &value);
            assert_eq!(
                service.outcome(&ask),
                if sent == configured { "200" } else { REFUSED },
                "{sent} to {configured}"
            );
            assert_eq!(service.outcome(&ask.from(2)), REFUSED);
        }
    }
}

#[test]
fn the_prefix_is_a_setting() {
    let (service, ask) = expecting(json!({"from": "nginx", "uriPrefix": "spiffe://partner/node/"}));
    for (uri, expected) in [(format!("spiffe://partner/node/{INSTANCE}"), "200"), (uri(INSTANCE), REFUSED)] {
        let (header, value) = forwarded("nginx", &[&uri]);
        assert_eq!(service.outcome(&ask.clone().with(header, &value)), expected);
    }
}

#[test]
fn traefiks_first_certificate_and_envoys_last_element_count() {
    for (proxy, own_first, own_last) in [("traefik", "200", REFUSED), ("envoy", REFUSED, "200")] {
        let (service, ask) = expecting(json!({"from": proxy}));
        let ((header, own), (_, other)) = (forwarded(proxy, &[&uri(INSTANCE)]), forwarded(proxy, &[]));
        assert_eq!(service.outcome(&ask.clone().with(header, &format!("{own},{other}"))), own_first);
        assert_eq!(service.outcome(&ask.with(header, &format!("{other},{own}"))), own_last);
    }
}

#[test]
fn a_uri_within_a_quoted_subject_is_no_uri() {
    let (service, ask) = expecting(json!({"from": "envoy"}));
    let outcome = |value: String| service.outcome(&ask.clone().with("x-forwarded-client-cert", &value));
    assert_eq!(outcome(format!(r#"Subject="CN=a\\";URI="{}""#, uri(INSTANCE))), "200");
    assert_eq!(outcome(format!(r#"Subject="CN=a\";URI={};O=b""#, uri(INSTANCE))), REFUSED);
}
