//! The proxy configuration that each controller makes of its example, as far as a decision depends on it.
//!
//! No controller runs here. What each does was read in its source: ingress-nginx's `nginx.tmpl` of July 2024, and Envoy
//! Gateway 1.10's `internal/xds/translator`. A Traefik Middleware's spec is its configuration.

use anyhow::{Context, Result};
use postern_e2e::cluster::text;
use serde_json::{Map, Value, json};

use crate::decisions::site::BRIDGED;

const PUBLIC: &str = "/etc/federation/public";

/// Each file's name and text.
pub type Files = Vec<(&'static str, String)>;

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Result<&'a Value> {
    objects.iter().find(|object| object["kind"] == kind).with_context(|| format!("no {kind}"))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn ingress_nginx(objects: &[Value]) -> Result<Files> {
    let annotations = &of_kind(objects, "Ingress")?["metadata"]["annotations"];
    let annotation = |name: &str| annotations[format!("nginx.ingress.kubernetes.io/{name}")].as_str();
    let (mut server, mut to_authz, mut to_api) = (String::new(), String::new(), String::new());
    if annotation("auth-tls-secret").is_some() {
        let mode = annotation("auth-tls-verify-client").unwrap_or("on");
        server += &format!("ssl_client_certificate {PUBLIC}/ca.crt; ssl_verify_client {mode};");
        if annotation("auth-tls-pass-certificate-to-upstream") == Some("true") {
            to_authz += "proxy_set_header ssl-client-cert $ssl_client_escaped_cert;";
        }
    }
    if annotation("auth-proxy-set-headers").is_some() {
        for (name, value) in of_kind(objects, "ConfigMap")?["data"].as_object().context("no data")? {
            to_authz += &format!("proxy_set_header '{name}' '{}';", text(value)?);
        }
    }
    for (index, name) in annotation("auth-response-headers").into_iter().flat_map(|it| it.split(',')).enumerate() {
        let variable = name.to_ascii_lowercase().replace('-', "_");
        to_api += &format!("auth_request_set $h{index} $upstream_http_{variable}; proxy_set_header {name} $h{index};");
    }
    let url = annotation("auth-url").context("no auth-url")?;
    let folders =
        ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map(|it| format!("{it}_temp_path /tmp/{it};")).concat();
    // The test's own two lines show it the code, which ingress-nginx drops with the body.
    let show_code = "auth_request_set $code $upstream_http_x_postern_error; add_header X-Postern-Error $code always;";
    let config = format!(
        "daemon off; pid /tmp/nginx.pid; events {{}}
        http {{
            access_log off; {folders}
            server {{
                listen [::]:{BRIDGED} ssl ipv6only=off;
                ssl_certificate {PUBLIC}/tls.crt; ssl_certificate_key {PUBLIC}/tls.key; {server}
                location = /_external-auth {{
                    internal;
                    proxy_pass_request_body off;
                    proxy_set_header Content-Length '';
                    proxy_set_header X-Forwarded-Proto '';
                    proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
                    proxy_set_header X-Original-Method $request_method;
                    proxy_set_header X-Forwarded-For $remote_addr;
                    {to_authz}
                    proxy_http_version 1.1;
                    proxy_pass {url};
                }}
                location / {{ auth_request /_external-auth; {show_code} {to_api} proxy_pass http://127.0.0.1:8080; }}
            }}
        }}"
    );
    Ok(vec![("nginx.conf", config)])
}

pub fn traefik(objects: &[Value]) -> Result<Files> {
    let route = &of_kind(objects, "IngressRoute")?["spec"]["routes"][0];
    let mut middlewares = Map::new();
    for object in objects.iter().filter(|object| object["kind"] == "Middleware") {
        middlewares.insert(text(&object["metadata"]["name"])?.into(), object["spec"].clone());
    }
    let chain: Vec<_> = items(&route["middlewares"]).map(|it| &it["name"]).collect();
    let client_auth = &of_kind(objects, "TLSOption")?["spec"]["clientAuth"]["clientAuthType"];
    let routes = json!({
        "tls": {
            "certificates": [{"certFile": format!("{PUBLIC}/tls.crt"), "keyFile": format!("{PUBLIC}/tls.key")}],
            "options": {"default": {"clientAuth": {"caFiles": [format!("{PUBLIC}/ca.crt")], "clientAuthType": client_auth}}},
        },
        "http": {
            "routers": {"api": {"rule": route["match"], "middlewares": chain, "service": "api", "tls": {}}},
            "middlewares": middlewares,
            "services": {"api": {"loadBalancer": {"servers": [{"url": "http://127.0.0.1:8080"}]}}},
        },
    });
    let settings = json!({
        "global": {"checkNewVersion": false, "sendAnonymousUsage": false},
        "entryPoints": {"websecure": {"address": format!(":{BRIDGED}")}},
        "providers": {"file": {"filename": "/etc/federation/config/routes.yaml"}},
    });
    Ok(vec![("traefik.yaml", settings.to_string()), ("routes.yaml", routes.to_string())])
}

pub fn envoy_gateway(objects: &[Value]) -> Result<Files> {
    let auth = &of_kind(objects, "SecurityPolicy")?["spec"]["extAuth"];
    let headers = &of_kind(objects, "ClientTrafficPolicy")?["spec"]["headers"];
    let extension = |name: &str, mut config: Value| {
        config["@type"] = json!(format!("type.googleapis.com/envoy.extensions.{name}"));
        json!({"name": name, "typed_config": config})
    };
    let exactly = |names: &Value| json!({"patterns": Vec::from_iter(items(names).map(|it| json!({"exact": it, "ignore_case": true})))});
    let cluster = |name: &str, host: &str, port: &Value| {
        let endpoint = json!({"endpoint": {"address": {"socket_address": {"address": host, "port_value": port}}}});
        let endpoints = json!({"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]});
        json!({"name": name, "type": "LOGICAL_DNS", "dns_lookup_family": "V4_PREFERRED", "load_assignment": endpoints})
    };

    let early = &headers["earlyRequestHeaders"];
    let set = items(&early["set"]).map(|it| {
        json!({"append": {"header": {"key": it["name"], "value": it["value"]}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}})
    });
    let mutations: Vec<_> = set.chain(items(&early["remove"]).map(|name| json!({"remove": name}))).collect();
    let ext_authz = json!({
        "allowed_headers": exactly(&auth["headersToExtAuth"]),
        "http_service": {
            "server_uri": {"uri": "http://authz", "cluster": "authz", "timeout": "10s"},
            "path_prefix": auth["http"]["path"],
            "authorization_response": {"allowed_upstream_headers": exactly(&auth["http"]["headersToBackend"])},
        },
    });
    let certificate = &headers["xForwardedClientCert"];
    let manager = json!({
        "stat_prefix": "https", "use_remote_address": true, "normalize_path": true, "merge_slashes": true,
        "common_http_protocol_options": {"headers_with_underscores_action": "REJECT_REQUEST"},
        "forward_client_cert_details": if certificate["mode"] == "SanitizeSet" { "SANITIZE_SET" } else { "SANITIZE" },
        "set_current_client_cert_details": {"uri": items(&certificate["certDetailsToAdd"]).any(|it| it == "URI")},
        "early_header_mutation_extensions": [
            extension("http.early_header_mutation.header_mutation.v3.HeaderMutation", json!({"mutations": mutations})),
        ],
        "http_filters": [
            extension("filters.http.ext_authz.v3.ExtAuthz", ext_authz),
            extension("filters.http.router.v3.Router", json!({})),
        ],
        "route_config": {"virtual_hosts": [
            {"name": "api", "domains": ["*"], "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "api"}}]},
        ]},
    });
    let file = |name: &str| json!({"filename": format!("{PUBLIC}/{name}")});
    let tls = json!({"require_client_certificate": true, "common_tls_context": {
        "tls_certificates": [{"certificate_chain": file("tls.crt"), "private_key": file("tls.key")}],
        "validation_context": {"trusted_ca": file("ca.crt")},
    }});
    let backend = &auth["http"]["backendRefs"][0];
    let host = format!("{}.{}.svc", text(&backend["name"])?, text(&backend["namespace"])?);
    let config = json!({"static_resources": {
        "listeners": [{
            "address": {"socket_address": {"address": "::", "port_value": BRIDGED, "ipv4_compat": true}},
            "filter_chains": [{
                "transport_socket": extension("transport_sockets.tls.v3.DownstreamTlsContext", tls),
                "filters": [extension("filters.network.http_connection_manager.v3.HttpConnectionManager", manager)],
            }],
        }],
        "clusters": [cluster("authz", &host, &backend["port"]), cluster("api", "127.0.0.1", &json!(8080))],
    }});
    Ok(vec![("envoy.yaml", config.to_string())])
}
