//! Tenants' private addresses.

mod addresses;
mod isolation;

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, on_host, text};
use postern_e2e::{Caller, Object, Server, Tenant, eventually, manual};
use serde_json::{Value, json};

/// A tenant that may have VPN peers, with an echo server listed on the database node. Like a real database, the server
/// listens on `::`.
pub struct Estate {
    pub server: Server,
    pub database: SocketAddr,
    pub object: Object,
    pub tenant: Tenant,
}

impl Estate {
    pub fn new(purpose: &str) -> Result<Self> {
        let (tenant, server) = (Tenant::new(purpose)?, server_on("db-1")?);
        let object = tenant.object();
        object.enforce(spec(&tenant, &[("echo", "db-1", server.port)]))?;
        let database = SocketAddr::new(listed_address(&object, 0)?, server.port);
        Ok(Self { server, database, object, tenant })
    }

    /// The Tenant's spec, with one more service.
    pub fn spec_with(&self, node: &str, server: &Server) -> Value {
        spec(&self.tenant, &[("echo", "db-1", self.server.port), ("more", node, server.port)])
    }

    /// Lists a second server, and returns its private address.
    pub fn list(&self, node: &str, server: &Server) -> Result<SocketAddr> {
        self.object.enforce(self.spec_with(node, server))?;
        Ok(SocketAddr::new(listed_address(&self.object, 1)?, server.port))
    }

    pub fn user(&self, node: &str) -> Result<Caller> {
        Caller::on_host(node, self.tenant.uid)
    }
}

/// `services` are names, nodes and ports.
pub fn spec(tenant: &Tenant, services: &[(&str, &str, u16)]) -> Value {
    let services = services.iter().map(|(name, node, port)| json!({"name": name, "node": node, "port": port}));
    let subscriptions = json!([{"id": "sub_1", "modules": ["wireguard"]}]);
    json!({"uid": tenant.uid, "subscriptions": subscriptions, "services": Vec::from_iter(services)})
}

pub fn listed_address(tenant: &Object, place: usize) -> Result<IpAddr> {
    Ok(text(&tenant.status()?["services"][place]["address"])?.parse()?)
}

pub fn server_on(host: &str) -> Result<Server> {
    Server::start(Caller::on_host(host, 0)?, 0)
}

/// A node's addresses within the cluster's private range, on any device.
pub fn private_addresses(node: &str) -> Result<Vec<IpAddr>> {
    let listing = on_host(node, &["ip", "-oneline", "address", "show", "to", "fd00:6d16::/32"])?;
    let addresses = listing.lines().filter_map(|line| line.split_whitespace().nth(3)?.split('/').next());
    addresses.map(|address| Ok(address.parse()?)).collect()
}

pub fn address_on(node: &str, tenant: &Tenant) -> Result<IpAddr> {
    let own = |address: &IpAddr| address.to_string().ends_with(&format!("::{:x}", tenant.uid));
    private_addresses(node)?.into_iter().find(own).with_context(|| format!("{node} has no address of {}", tenant.name))
}

/// Waits until the server on `host` has a connection from `source`.
pub fn sees_client(host: &str, server: &Server, source: IpAddr) -> Result<()> {
    eventually(|| {
        let sockets = on_host(host, &["ss", "-Htn", "sport", &server.port.to_string()])?;
        ensure!(sockets.contains(&format!("{source}]:")), "no connection is from {source}:\n{sockets}");
        Ok(())
    })
}

/// Waits until the server has had more than `bytes`.
pub fn hears_more_than(server: &Server, bytes: u64) -> Result<()> {
    eventually(|| {
        ensure!(server.received()?.bytes > bytes, "nothing has arrived");
        Ok(())
    })
}

/// Applies the YAML blocks of a page of the documentation, as the tenant's rather than as `acme`'s.
pub fn apply_page(page: &str, tenant: &Tenant) -> Result<()> {
    let blocks = manual::blocks(&format!("docs/{page}"))?.into_iter().filter(|block| block.language == "yaml");
    let blocks = Vec::from_iter(blocks.map(|block| block.text));
    let manifests = blocks.join("---\n").replace("acme", &tenant.name).replace("5000", &tenant.uid.to_string());
    cluster::run(cluster::program("kubectl").args(["apply", "--filename=-"]), &manifests).map(drop)
}
