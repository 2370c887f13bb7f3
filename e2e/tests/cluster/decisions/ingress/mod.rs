//! The examples for ingress controllers, and the set-ups that people try first, each in its real proxy.

mod yields;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use postern_e2e::cluster::{self, kubectl, repository};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use self::yields::Files;
use super::curl::Curl;
use super::proxies::claims;
use super::site::{BRIDGED, Site, presenting};
use super::{INSTANCE, NETWORK, bridge, grant, skill_x};
use crate::{LISTED, UNLISTED};

const AUTHZ: &str = "http://postern-authz.postern-system.svc.cluster.local:8181";

fn start(proxy: &str, files: Files, values: &Path) -> Result<Site> {
    let folder = TempDir::new()?;
    files.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
    Site::start_with(proxy, folder.path(), values)
}

fn objects_of(controller: &str) -> Result<Vec<Value>> {
    let file = repository().join("examples/ingress").join(controller).join("manifests.yaml");
    let objects = kubectl(&["label", "--local", "--output=json", "--filename", &file.to_string_lossy(), "read=yes"])?;
    Ok(serde_json::Deserializer::from_str(&objects).into_iter().collect::<Result<_, _>>()?)
}

fn request(site: &Site, token: &str) -> Curl {
    site.request(LISTED[0], SocketAddr::new(site.pod.addresses[0], BRIDGED), token)
}

fn example_admits_only_what_is_granted(
    controller: &str,
    proxy: &str,
    yields: fn(&[Value]) -> Result<Files>,
) -> Result<()> {
    let _turn = cluster::shared();
    let values = repository().join("examples/ingress").join(controller).join("values.yaml");
    let site = start(proxy, yields(&objects_of(controller)?)?, &values)?;
    let tenant = &site.tenant;
    let _bridges = (bridge(tenant, "trusted", json!({}))?, bridge(tenant, "second", json!({"networkId": "second"}))?);
    let lists =
        |network: &str| json!({"nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [network], "sourceCidrs": LISTED});
    let (_, second_network) = grant(tenant, "second", lists("second"))?;
    let (_, token) = grant(tenant, "skills", lists(NETWORK))?;
    let another = site.partners.issue("another", "URI:powernode://instance/another")?;

    let honest = request(&site, &token);
    honest.comes_to_get("200")?;
    let lying = claims(&site, 0)?.iter().fold(honest.clone(), |request, (name, value)| request.header(name, value));
    for right in [honest, lying] {
        assert_eq!(right.gets("200")?.json()?["peer"], tenant.name);
        presenting(&right, &another).gets("403 forbidden_instance")?;
        right.set("interface", UNLISTED[0]).gets("403 forbidden_source")?;
        right.set("request", "DELETE").gets("403 forbidden_scope")?;
        right.set("url", site.url("/federation/other/skill/skill-x")).gets("403 forbidden_resource")?;
    }
    request(&site, &second_network).header("X-Sdwan-Network", "second").gets("403 forbidden_network").map(drop)
}

#[test]
fn the_example_for_ingress_nginx_admits_only_what_is_granted() -> Result<()> {
    example_admits_only_what_is_granted("ingress-nginx", "nginx", yields::ingress_nginx)
}

#[test]
fn the_example_for_traefik_admits_only_what_is_granted() -> Result<()> {
    example_admits_only_what_is_granted("traefik", "traefik", yields::traefik)
}

#[test]
fn the_example_for_envoy_gateway_admits_only_what_is_granted() -> Result<()> {
    example_admits_only_what_is_granted("envoy-gateway", "envoy", yields::envoy_gateway)
}

/// A site whose decision service trusts the pods' ranges and lists [`LISTED`], and has no other setting.
fn obvious_site(proxy: &str, files: Files) -> Result<Site> {
    let values = NamedTempFile::new()?;
    let settings = json!({"trustedProxies": ["10.244.0.0/16", "fd00:10:244::/56"], "ipAllowlist": LISTED});
    fs::write(&values, json!({"authz": {"settings": settings}}).to_string())?;
    start(proxy, files, values.path())
}

fn only_auth_url(endpoint: &str) -> Result<Files> {
    let annotations = json!({"nginx.ingress.kubernetes.io/auth-url": format!("{AUTHZ}{endpoint}")});
    yields::ingress_nginx(&[json!({"kind": "Ingress", "metadata": {"annotations": annotations}})])
}

fn obvious_set_up_is_right_or_refuses(proxy: &str, files: Files) -> Result<()> {
    let _turn = cluster::shared();
    let site = obvious_site(proxy, files)?;
    let (_, one_instance) = grant(&site.tenant, "instance", json!({"nodeInstanceIds": [INSTANCE]}))?;
    let (_, token) = grant(&site.tenant, "skills", json!({}))?;
    let honest = request(&site, &token);
    honest.comes_to_get("200")?;
    honest.set("request", "DELETE").gets("403 forbidden_scope")?;

    let path = skill_x(&site.tenant);
    let elsewhere = honest.set("request", "DELETE").set("url", site.url("/federation/other/skill/skill-x"));
    for lie in [
        elsewhere.header("X-Forwarded-Method", "GET").header("X-Forwarded-Uri", &path),
        elsewhere.header("X-Original-Method", "GET").header("X-Original-URL", &site.url(&path)),
    ] {
        let outcome = lie.send()?.outcome;
        assert!(outcome == "403 forbidden_route" || outcome == "403 forbidden_resource", "{outcome}");
    }
    request(&site, &one_instance).header("X-Calling-Instance", INSTANCE).gets("403 forbidden_instance").map(drop)
}

#[test]
fn behind_auth_url_alone_a_clients_own_headers_gain_it_nothing() -> Result<()> {
    obvious_set_up_is_right_or_refuses("nginx", only_auth_url("/v1/federation")?)
}

#[test]
fn behind_forward_auth_alone_a_clients_own_headers_gain_it_nothing() -> Result<()> {
    let mut objects = objects_of("traefik")?;
    for object in &mut objects {
        if object["kind"] == "IngressRoute" {
            object["spec"]["routes"][0]["middlewares"] = json!([{"name": "postern"}]);
        } else if object["spec"]["forwardAuth"].is_object() {
            object["spec"]["forwardAuth"] = json!({"address": format!("{AUTHZ}/v1/federation")});
        }
    }
    obvious_set_up_is_right_or_refuses("traefik", yields::traefik(&objects)?)
}

#[test]
fn behind_an_envoy_that_passes_on_other_proxies_headers_they_gain_a_client_nothing() -> Result<()> {
    let mut objects = objects_of("envoy-gateway")?;
    let passed_on = ["x-forwarded-for", "x-forwarded-method", "x-forwarded-uri", "x-original-method", "x-original-url"];
    objects[0]["spec"]["extAuth"]["headersToExtAuth"] = json!(passed_on);
    obvious_set_up_is_right_or_refuses("envoy", yields::envoy_gateway(&objects)?)
}

#[test]
fn the_allowlist_guards_an_ordinary_application_behind_auth_url() -> Result<()> {
    let _turn = cluster::shared();
    let site = obvious_site("nginx", only_auth_url("/v1/allowlist")?)?;
    let listed = request(&site, "").without("oauth2-bearer").set("url", site.url("/any/page"));
    listed.comes_to_get("200")?;
    let unlisted = listed.set("interface", UNLISTED[0]).header("X-Forwarded-For", &LISTED[0].to_string());
    unlisted.gets("403 forbidden_ip").map(drop)
}
