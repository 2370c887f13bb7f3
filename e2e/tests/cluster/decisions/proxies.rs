//! The example configurations, each in its real proxy.

use std::fs;
use std::net::SocketAddr;

use anyhow::Result;
use postern_e2e::cluster;
use serde_json::json;

use super::curl::Curl;
use super::pki::Authority;
use super::site::{BRIDGED, PUBLIC, Site, presenting};
use super::{INSTANCE, NETWORK, bridge, grant, skill_x};
use crate::{LISTED, UNLISTED};

#[test]
fn behind_traefik_a_pessimistic_grant_admits_only_its_instance_network_and_source() -> Result<()> {
    admits_only_what_is_granted("traefik")
}

#[test]
fn behind_nginx_a_pessimistic_grant_admits_only_its_instance_network_and_source() -> Result<()> {
    admits_only_what_is_granted("nginx")
}

#[test]
fn behind_envoy_a_pessimistic_grant_admits_only_its_instance_network_and_source() -> Result<()> {
    admits_only_what_is_granted("envoy")
}

fn admits_only_what_is_granted(proxy: &str) -> Result<()> {
    let _turn = cluster::shared();
    let site = Site::start(proxy)?;
    let tenant = &site.tenant;
    let _bridges = (bridge(tenant, "trusted", json!({}))?, bridge(tenant, "second", json!({"networkId": "second"}))?);
    let lists =
        |network: &str| json!({"nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [network], "sourceCidrs": LISTED});
    let (_, second_network) = grant(tenant, "second", lists("second"))?;
    let (_, token) = grant(tenant, "skills", lists(NETWORK))?;
    let another = site.partners.issue("another", "URI:powernode://instance/another")?;
    let nameless = site.partners.issue("nameless", "DNS:node.partner.example")?;

    for family in [0, 1] {
        let at = |port| SocketAddr::new(site.pod.addresses[family], port);
        let honest = site.request(LISTED[family], at(BRIDGED), &token);
        honest.comes_to_get("200")?;
        for right in [honest.clone(), lying(&site, &honest, family)?] {
            let told = json!({
                "path": skill_x(tenant), "grant": format!("{}/skills", tenant.name), "peer": tenant.name,
                "subject": "ops@partner", "instance": "",
            });
            assert_eq!(right.gets("200")?.json()?, told);
            for (wrong, code) in [
                (presenting(&right, &another), "forbidden_instance"),
                (presenting(&right, &nameless), "forbidden_instance"),
                (right.token(&second_network), "forbidden_network"),
                (right.set("connect-to", format!("::{}", at(PUBLIC))), "forbidden_network"),
                (right.set("interface", UNLISTED[family]), "forbidden_source"),
                (right.set("request", "DELETE"), "forbidden_scope"),
                (right.set("url", site.url(&format!("{}/../skill-y", skill_x(tenant)))), "forbidden_resource"),
            ] {
                assert_eq!(wrong.gets(&format!("403 {code}"))?.json()?["error"]["code"], code);
            }
            right.token("fg-unknown").gets("401 unauthorized")?;
        }
    }

    let honest = site.request(LISTED[0], SocketAddr::new(site.pod.addresses[0], BRIDGED), &token);
    serves_the_path_that_was_judged(&site, &honest)?;
    needs_a_certificate_on_both_hops(&site, &honest)
}

fn lying(site: &Site, request: &Curl, family: usize) -> Result<Curl> {
    let with_an_alias = request.header("X_Postern_Peer", "forged");
    Ok(claims(site, family)?.iter().fold(with_an_alias, |request, (name, value)| request.header(name, value)))
}

/// Every header that would be the right one if it came from a proxy.
pub fn claims(site: &Site, family: usize) -> Result<Vec<(&'static str, String)>> {
    let pem = fs::read_to_string(&site.instance.certificate)?;
    let der: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    let claims = [
        ("X-Calling-Instance", INSTANCE),
        ("X-Sdwan-Network", NETWORK),
        ("X-Forwarded-For", &LISTED[family].to_string()),
        ("X-Forwarded-Method", "GET"),
        ("X-Forwarded-Uri", &skill_x(&site.tenant)),
        ("X-Original-Method", "GET"),
        ("X-Original-URL", &site.url(&skill_x(&site.tenant))),
        ("X-Forwarded-Tls-Client-Cert", &der),
        ("Ssl-Client-Cert", &pem.replace('\n', "%0A")),
        ("X-Forwarded-Client-Cert", &format!("Hash=00;URI=powernode://instance/{INSTANCE}")),
        ("X-Postern-Peer", "forged"),
        ("X-Postern-Grant", "forged"),
        ("X-Postern-Remote-Subject", "forged"),
    ];
    Ok(claims.map(|(name, value)| (name, value.to_owned())).into())
}

fn serves_the_path_that_was_judged(site: &Site, right: &Curl) -> Result<()> {
    let path = skill_x(&site.tenant);
    for detour in ["/../skill-y/../skill-x", "/../skill-y/%2e%2e/skill-x"] {
        assert_eq!(right.set("url", site.url(&format!("{path}{detour}"))).gets("200")?.json()?["path"], path);
    }
    // A client may name headers that the next hop is to drop. The proxy's own must survive that.
    let names = "X-Sdwan-Network, X-Forwarded-Tls-Client-Cert, X-Postern-Peer";
    let told = right.header("Connection", names).gets("200")?.json()?;
    assert_eq!(told["peer"], site.tenant.name);
    // Envoy refuses this one outright. None may let the client become the proxy.
    let outcome = right.header("Connection", "X-Forwarded-For").send()?.outcome;
    assert!(outcome == "200" || outcome == "400", "{outcome}");
    Ok(())
}

fn needs_a_certificate_on_both_hops(site: &Site, right: &Curl) -> Result<()> {
    let strangers = Authority::new()?;
    let forged = strangers.issue("instance", &format!("URI:powernode://instance/{INSTANCE}"))?;
    // nginx completes the handshake, and then answers 400.
    let refused = |request: Curl| request.send().ok().is_none_or(|reply| reply.outcome == "400");
    assert!(refused(presenting(right, &forged)) && refused(right.without("cert").without("key")));
    right.gets("200")?;

    let bypass = site.bypass()?;
    assert!(bypass.send().is_err() && presenting(&bypass, &site.instance).send().is_err());
    presenting(&bypass, &site.hop).gets("200").map(drop)
}
