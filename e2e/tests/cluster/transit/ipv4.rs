//! `NETWORK=cloud-ipv4`, where no host, pod or Service has an IPv6 address.

use std::net::SocketAddr;

use anyhow::Result;
use postern_e2e::cluster::{self, on_host, text};
use postern_e2e::{Caller, Server};
use serde_json::json;

use crate::bridges::{Dialler, Partner, SERVICE_RANGES, pod_ranges};
use crate::private::{Estate, server_on};
use crate::vpn::Laptop;

#[test]
fn a_private_address_a_peer_and_a_bridge_work_on_a_network_without_ipv6() -> Result<()> {
    let _turn = cluster::exclusive();
    assert_eq!(on_host("db-1", &["ip", "-6", "address", "show", "dev", "eth0", "scope", "global"])?, "");
    let (estate, other) = (Estate::new("ipv4")?, Estate::new("stranger")?);
    let tenant = &estate.tenant;
    for node in ["web-1", "gateway-1"] {
        estate.user(node)?.reaches([estate.database])?;
        other.user(node)?.reaches([other.database])?;
        other.user(node)?.is_refused([estate.database])?;
    }
    Laptop::new(tenant, "laptop")?.reaches([estate.database])?;

    cluster::apply(&tenant.pod_manifest("api", "web-1"))?;
    tenant.kubectl(&["wait", "pod/api", "--for=condition=Ready", "--timeout=60s"])?;
    let (pod, in_pod) = (Caller::in_pod(&tenant.name, "api")?, Server::start(Caller::in_pod(&tenant.name, "api")?, 0)?);
    let service = tenant.service("api", json!({"selector": {"app": "api"}, "ports": [{"port": in_pod.port}]}))?;
    let partner = Partner::new(tenant)?;
    let ingress = json!([{"namespace": tenant.name, "service": "api"}]);
    partner.bridge.enforce(partner.spec("Active", json!({"senders": [tenant.name], "ingress": ingress})))?;
    partner.start_for(Dialler::Partner, &[pod_ranges()?[0], SERVICE_RANGES[0]])?;
    let remote = server_on(&partner.host.name)?;
    pod.comes_to_reach([remote.at(partner.addresses(1))[0]])?;
    partner.comes_to_reach([SocketAddr::new(text(&service["spec"]["clusterIP"])?.parse()?, in_pod.port)])
}
