//! The paths between nodes. Every test here has a cluster to itself.
//!
//! `make test-cloud` runs those in a module `cloud` on that network, and `ipv4` on `cloud-ipv4`. The others run on the default
//! network too.

mod cloud;
mod ipv4;
mod patient;

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl, on_host};
use postern_e2e::postern::{self, Instance, metric};
use postern_e2e::{Pod, Server, eventually};
use serde_json::json;

use crate::bridges::{Dialler, Partner, SERVICE_RANGES, pod_ranges};
use crate::private::{Estate, server_on};
use crate::vpn::service;

const PORT: &str = "51822";

/// A tenant with a database on `db-1`, and a bridge that one of its pods sends into and that leads to its Service.
struct Bridged {
    sender: Pod,
    /// It listens in the sender, behind `ingress`.
    in_pod: Server,
    ingress: [SocketAddr; 2],
    remote: Server,
    partner: Partner,
    estate: Estate,
}

impl Bridged {
    fn new(purpose: &str, node: &str) -> Result<Self> {
        let estate = Estate::new(purpose)?;
        let name = &estate.tenant.name;
        let (sender, in_pod, ingress) = service(&estate.tenant, "api", node)?;
        let tunnel = json!({"senders": [name], "ingress": [{"namespace": name, "service": "api"}]});
        let partner = Partner::new(&estate.tenant)?;
        partner.bridge.enforce(partner.spec("Active", tunnel))?;
        // It routes no node's address into its tunnel, since any node may become a gateway.
        partner.start_for(Dialler::Partner, &[pod_ranges()?, SERVICE_RANGES].concat())?;
        let scene = Self { remote: server_on(&partner.host.name)?, sender, in_pod, ingress, partner, estate };
        scene.comes_to_carry()?;
        Ok(scene)
    }

    fn remote_targets(&self) -> [SocketAddr; 2] {
        self.remote.at(self.partner.addresses(1))
    }

    fn comes_to_carry(&self) -> Result<()> {
        self.sender.comes_to_reach(self.remote_targets())?;
        self.partner.comes_to_reach(self.ingress)
    }
}

/// Sets the chart's `transit`, and waits until the nodes have been told.
fn set_mode(mode: &str) -> Result<()> {
    postern::upgrade(&[&format!("--set=transit={mode}")])?;
    postern::wait_until_running()?;
    eventually(|| {
        let roster = kubectl(&["get", "rosters.postern.dev/cluster.transit", "--output=jsonpath={.spec.content}"])?;
        ensure!(roster.contains(&format!(r#""mode":"{mode}""#)), "{roster}");
        Ok(())
    })
}

/// Waits until the node's tunnel leads to this many others.
fn comes_to_have_peers(node: &str, count: usize) -> Result<()> {
    eventually(|| {
        let peers = metric(&Instance::daemon(node)?.http_get("/metrics")?, "postern_node_transit_peers", &[]);
        let has_device = on_host(node, &["ip", "link"])?.contains("transit0");
        ensure!(peers == count as f64 && has_device == (count > 0), "{node} has {peers} peers; a device: {has_device}");
        Ok(())
    })
}

/// Gives `web-1` another role, or none, until the result is dropped.
fn change_web_role(role: Option<&str>) -> Result<impl Sized> {
    let label = |label: &str| kubectl(&["label", "--overwrite", "node", "web-1", label]);
    let has_old_index = |wanted: bool| {
        eventually(|| {
            ensure!(on_host("db-1", &["ip", "-6", "route"])?.contains("fd00:6d16:1::/48") == wanted, "db-1 is behind");
            Ok(())
        })
    };
    let undo = Undo(move || {
        label("postern.dev/role=web")?;
        has_old_index(true)?;
        postern::wait_until_running()
    });
    label(&role.map_or("postern.dev/role-".into(), |role| format!("postern.dev/role={role}")))?;
    has_old_index(false)?;
    postern::wait_until_running()?;
    Ok(undo)
}

/// Loads nftables rules into a table of the test's own, which goes when the result is dropped.
fn with_rules(node: &'static str, chains: &str) -> Result<impl Sized + use<>> {
    cluster::run(
        &mut cluster::host_command(node, &["nft", "--file", "-"]),
        &format!("table inet test {{\n{chains}\n}}\n"),
    )?;
    Ok(Undo(move || on_host(node, &["nft", "delete", "table", "inet", "test"]).map(drop)))
}
