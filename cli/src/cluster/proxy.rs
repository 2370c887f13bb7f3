//! Choosing a proxy as kubectl does, and connecting through it.
//!
//! kube's own choice differs: it proxies loopback, applies `NO_PROXY` to `proxy-url`, leaves subdomains out of an entry,
//! and fails on an entry that it cannot read, such as the empty one after a final comma.

use std::env;
use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::legacy::connect::{Connection, HttpConnector};
use hyper_util::rt::TokioExecutor;
use ipnet::IpNet;
use kube::client::ConfigExt;
use kube::{Client, Config};
use percent_encoding::percent_decode_str;
use tower::{BoxError, Service, ServiceBuilder};

/// The proxy for `server`: the kubeconfig's `proxy-url`, or else that of the environment.
pub fn choose(configured: Option<String>, server: &Uri) -> Result<Option<Uri>> {
    let Some(url) = configured.or_else(|| from_environment(server)) else { return Ok(None) };
    let url = if url.contains("://") { url } else { format!("http://{url}") };
    // The error does not quote the URL, which may hold a password.
    url.parse().map(Some).ok().context("the proxy's address is not a URL")
}

fn from_environment(server: &Uri) -> Option<String> {
    let is_plain = server.scheme_str() == Some("http");
    let port = server.port_u16().unwrap_or(if is_plain { 80 } else { 443 });
    if is_direct(server.host()?, port, &variable("NO_PROXY").unwrap_or_default()) {
        return None;
    }
    variable(if is_plain { "HTTP_PROXY" } else { "HTTPS_PROXY" })
}

fn variable(name: &str) -> Option<String> {
    [name, &name.to_ascii_lowercase()].into_iter().find_map(|name| env::var(name).ok().filter(|it| !it.is_empty()))
}

fn is_direct(host: &str, port: u16, no_proxy: &str) -> bool {
    let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    is_local || no_proxy.to_ascii_lowercase().split(',').any(|entry| covers(entry.trim(), &host, port))
}

/// An entry is `*`, a range, or an address or a domain with an optional port. A leading dot leaves out the domain itself.
fn covers(entry: &str, host: &str, port: u16) -> bool {
    let entry = match entry.strip_suffix(&format!(":{port}")) {
        Some(without_port) if entry.parse::<IpAddr>().is_err() => without_port.trim_matches(['[', ']']),
        _ => entry,
    };
    if entry == "*" {
        return true;
    }
    if let Ok(address) = host.parse::<IpAddr>() {
        return entry.parse() == Ok(address) || entry.parse().is_ok_and(|range: IpNet| range.contains(&address));
    }
    match entry.strip_prefix("*.").or_else(|| entry.strip_prefix('.')) {
        Some(domain) => host.ends_with(&format!(".{domain}")),
        None => !entry.is_empty() && (host == entry || host.ends_with(&format!(".{entry}"))),
    }
}

pub fn client(config: &Config, proxy: &Uri) -> Result<Client> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(config.connect_timeout);
    let login = login(proxy);
    match proxy.scheme_str() {
        Some("http") => client_over(config, tunnel(proxy, tcp, login)?),
        // kubectl too verifies the proxy by the cluster's authority.
        Some("https") => client_over(config, tunnel(proxy, config.rustls_https_connector_with_connector(tcp)?, login)?),
        Some("socks5" | "socks5h") => {
            let address = format!("socks5://{}:{}", proxy.host().unwrap_or_default(), proxy.port_u16().unwrap_or(1080));
            let mut socks = SocksV5::new(address.parse()?, tcp);
            if let Some((user, password)) = login {
                socks = socks.with_auth(user, password);
            }
            client_over(config, socks)
        }
        _ => bail!("a proxy's URL begins with http, https or socks5"),
    }
}

/// The user and the password in a URL.
fn login(proxy: &Uri) -> Option<(String, String)> {
    let (login, _) = proxy.authority()?.as_str().rsplit_once('@')?;
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((decode(user), decode(password)))
}

fn tunnel<C>(proxy: &Uri, connector: C, login: Option<(String, String)>) -> Result<Tunnel<C>> {
    let tunnel = Tunnel::new(proxy.clone(), connector);
    let Some((user, password)) = login else { return Ok(tunnel) };
    Ok(tunnel.with_auth(HeaderValue::try_from(format!("Basic {}", STANDARD.encode(format!("{user}:{password}"))))?))
}

fn client_over<C>(config: &Config, connector: C) -> Result<Client>
where
    C: Service<Uri, Future: Send + 'static, Error: Into<BoxError>> + Clone + Send + Sync + 'static,
    C::Response: Connection + hyper::rt::Read + hyper::rt::Write + Unpin + Send + 'static,
{
    let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .build(config.rustls_https_connector_with_connector(connector)?);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, &config.default_namespace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_is_read_as_go_reads_it() {
        for (host, no_proxy, direct) in [
            ("127.0.0.2", "", true),
            ("[::1]", "", true),
            ("localhost", "", true),
            ("api.example.com", "", false),
            ("api.example.com", "other.example, EXAMPLE.com,", true),
            ("api.example.com", "ample.com,,<local>", false),
            ("api.example.com", "a,*", true),
            ("api.example.com", "*.example.com:6443", true),
            ("api.example.com", "api.example.com:443", false),
            ("example.com", ".example.com", false),
            ("10.1.2.3", "10.0.0.0/8", true),
            ("10.1.2.3", "10.1.2.3:6443", true),
            ("10.1.2.3", "2.3,192.0.2.0/24", false),
            ("[2001:db8::1]", "[2001:DB8::1]:6443", true),
            ("[2001:db8::6443]", "2001:db8::6443", true),
        ] {
            assert_eq!(is_direct(host, 6443, no_proxy), direct, "{host} under {no_proxy}");
        }
    }
}
