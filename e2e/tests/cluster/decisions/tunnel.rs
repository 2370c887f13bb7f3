//! A federated request all the way: from a plain WireGuard host, through a bridge, to the proxy that is its ingress.

use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;

use anyhow::Result;
use postern_e2e::cluster::{self, Undo, host_command, on_host, run, text};
use postern_e2e::eventually;
use serde_json::json;

use super::site::{BRIDGED, Site, presenting};
use super::{INSTANCE, NETWORK, bridge, grant};
use crate::{LISTED, v4};

const DEVICE: &str = "wg-decisions";
const REMOTE_RANGE: &str = "100.77.0.0/24";
const GRANTED: IpAddr = v4(100, 77, 0, 10);
const NOT_GRANTED: IpAddr = v4(100, 77, 0, 20);

fn outside(command: &str, input: &str) -> Result<String> {
    Ok(run(&mut host_command("outside", &command.split(' ').collect::<Vec<_>>()), input)?.trim().into())
}

#[test]
fn a_request_through_a_bridges_tunnel_keeps_its_source_and_stops_when_the_bridge_does() -> Result<()> {
    let _turn = cluster::shared();
    let site = Site::start("traefik")?;
    let tenant = &site.tenant;
    let [ingress, _] = tenant.expose(&site.pod, BRIDGED)?;

    let private_key = outside("wg genkey", "")?;
    let tunnel = json!({
        "publicKey": outside("wg pubkey", &private_key)?,
        "remoteCidrs": [REMOTE_RANGE],
        "ingress": [{"namespace": tenant.name, "service": site.pod.name}],
    });
    let bridge = bridge(tenant, "trusted", json!({"tunnel": tunnel}))?;
    bridge.wait_until_ready()?;
    let status = bridge.status()?;
    let (key, endpoint) = (text(&status["localPublicKey"])?, text(&status["localEndpoint"])?);

    let mut wireguard = host_command("outside", &["wireguard-go", "--foreground", DEVICE]);
    let mut wireguard = wireguard.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let _device = Undo(move || Ok(wireguard.kill().and_then(|()| wireguard.wait()).map(drop)?));
    let peer = format!("peer {key} endpoint {endpoint} allowed-ips {ingress}");
    eventually(|| on_host("outside", &["wg", "show", DEVICE, "listen-port"]))?;
    outside(&format!("wg set {DEVICE} private-key /dev/stdin {peer}"), &private_key)?;
    let addresses = [GRANTED, NOT_GRANTED].map(|address| format!("address add {address} dev {DEVICE}\n")).concat();
    outside("ip -batch -", &format!("{addresses}link set {DEVICE} up\nroute add {ingress} dev {DEVICE}\n"))?;

    let lists =
        json!({"nodeInstanceIds": [INSTANCE], "sdwanNetworkIds": [NETWORK], "sourceCidrs": [GRANTED, LISTED[0]]});
    let (_, token) = grant(tenant, "skills", lists)?;
    let right = site.request(GRANTED, SocketAddr::new(ingress, BRIDGED), &token).set("connect-timeout", 2);
    right.comes_to_get("200")?;

    let refusal = right.set("interface", NOT_GRANTED).gets("403 forbidden_source")?;
    assert!(refusal.body.contains(&format!("supplied {NOT_GRANTED}")), "{refusal:?}");
    presenting(&right, &site.partners.issue("another", "URI:powernode://instance/another")?)
        .gets("403 forbidden_instance")?;
    let beside_the_tunnel = site.request(LISTED[0], SocketAddr::new(site.pod.addresses[0], BRIDGED), &token);
    beside_the_tunnel.gets("403 forbidden_bridge")?;

    bridge.patch(json!({"state": "Suspended"}))?;
    bridge.wait_until_ready()?;
    assert!(right.send().is_err(), "the tunnel still carries requests");
    bridge.patch(json!({"state": "Active"}))?;
    right.comes_to_get("200").map(drop)
}
