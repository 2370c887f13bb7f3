//! Which addresses and routes a node has, and which source a connection gets.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, on_host};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Tenant, eventually};
use serde_json::json;

use super::{Estate, address_on, apply_page, listed_address, private_addresses, sees_client, spec};

#[test]
fn the_documented_tenant_gets_the_documented_addresses_and_each_node_routes_to_the_others() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("addresses")?;
    let object = tenant.object();
    apply_page("private-addresses.md", &tenant)?;
    object.wait_until_ready()?;

    let (indices, is_cloud) = (["1", "101", "201", "301"], cluster::is_cloud()?);
    let address = |index: &str| format!("fd00:6d16:{index}::{:x}", tenant.uid).parse::<IpAddr>();
    assert_eq!([listed_address(&object, 0)?, listed_address(&object, 1)?], [address("101")?, address("201")?]);
    for (node, index) in NODES.into_iter().zip(indices) {
        let device = on_host(node, &["ip", "address", "show", "tenant0"])?;
        assert!(device.contains(&format!("{}/128", address(index)?)), "{node}: {device}");
        assert!(device.contains(&format!("fd00:6d16::{index}/128")), "{node}: {device}");
        let uplink = on_host(node, &["ip", "address", "show", "eth0"])?;
        assert_eq!(uplink.contains(&format!("fe80::fd00:6d16:0:{index}/")), !is_cloud, "{node}: {uplink}");
        assert!(!uplink.contains("inet6 fd00:6d16:"), "{node}: {uplink}");
        let routes = on_host(node, &["ip", "-6", "route", "show", "proto", "214"])?;
        for other in indices.into_iter().filter(|&other| other != index) {
            let way = if is_cloud { "dev transit0".into() } else { format!("via fe80::fd00:6d16:0:{other}") };
            let route = format!("fd00:6d16:{other}::/48 {way} ");
            assert!(routes.contains(&route), "{node}: {routes}");
        }
    }
    Ok(())
}

#[test]
fn a_connection_without_bind_arrives_from_the_tenants_address_on_the_callers_node() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("source")?;
    let (user, pod) = (estate.user("web-1")?, estate.tenant.pod("web", "cache-1")?);
    pod.comes_to_reach([estate.database])?;
    for (caller, node) in [(&user, "web-1"), (&*pod, "cache-1"), (&estate.user("db-1")?, "db-1")] {
        let _flow = caller.flow(Protocol::Tcp, Style::Quiet, estate.database)?;
        sees_client("db-1", &estate.server, address_on(node, &estate.tenant)?)?;
    }
    Ok(())
}

#[test]
fn an_address_goes_when_its_node_no_longer_needs_it() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("stale")?;
    let [web, cache] = [address_on("web-1", &estate.tenant)?, address_on("cache-1", &estate.tenant)?];
    let pod = estate.tenant.pod("web", "cache-1")?;

    let mut narrowed = spec(&estate.tenant, &[("echo", "db-1", estate.server.port)]);
    narrowed["nodeSelector"] = json!({"matchLabels": {"postern.dev/role": "web"}});
    estate.object.enforce(narrowed)?;
    assert!(!private_addresses("cache-1")?.contains(&cache));
    estate.user("web-1")?.reaches([estate.database])?;
    pod.comes_to_reach([estate.database])?;

    estate.object.delete()?;
    eventually(|| {
        ensure!(!private_addresses("web-1")?.contains(&web), "web-1 still has {web}");
        ensure!(!private_addresses("db-1")?.contains(&estate.database.ip()), "db-1 still has {}", estate.database);
        Ok(())
    })
}
