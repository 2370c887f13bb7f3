//! The VPN gateway, with stock clients on laptops of their own.

mod databases;
mod disruptive;
mod keys;
mod reach;
mod restore;
mod sessions;
mod status;

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;

use crate::SECOND;
use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, program, text};
use postern_e2e::{Caller, Flow, KeyPair, Object, Pod, Server, Tenant, Visitor};
use serde_json::json;

pub use self::databases::start_mariadb;
pub use self::disruptive::lives_until;
pub use self::sessions::lists_cleanly;

/// A peer whose configuration is up, unchanged, on a host of its own.
pub struct Laptop {
    caller: Caller,
    pub peer: Object,
    pub config: String,
    pub host: Visitor,
}

impl Laptop {
    pub fn new(tenant: &Tenant, name: &str) -> Result<Self> {
        Self::with_config(tenant, name, create_peer(tenant, name)?)
    }

    pub fn with_config(tenant: &Tenant, name: &str, config: String) -> Result<Self> {
        let host = Visitor::new()?;
        host.wg_quick(&config)?;
        Ok(Self { caller: host.caller()?, peer: peer(tenant, name), config, host })
    }

    /// Its IPv4 and IPv6 address in the tunnel.
    pub fn addresses(&self) -> Result<[IpAddr; 2]> {
        let status = self.peer.status()?;
        Ok([text(&status["addressV4"])?.parse()?, text(&status["address"])?.parse()?])
    }
}

impl Deref for Laptop {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

/// Runs `postern peer create`, and returns the configuration that it prints.
pub fn create_peer(tenant: &Tenant, name: &str) -> Result<String> {
    cluster::run(program("postern").args(["peer", "create", name, "--namespace", &tenant.name]), "")
}

fn peer(tenant: &Tenant, name: &str) -> Object {
    Object::new("WireGuardPeer", Some(&tenant.name), name)
}

/// A peer that is Ready, made as a GitOps user does.
pub fn declare_peer(tenant: &Tenant, name: &str) -> Result<(Object, KeyPair)> {
    let (peer, keys) = (peer(tenant, name), KeyPair::new()?);
    peer.enforce(json!({"publicKey": keys.public}))?;
    Ok((peer, keys))
}

/// A new pod with a server behind a Service of that name. Returns the Service's addresses last.
pub fn service(tenant: &Tenant, name: &str, node: &str) -> Result<(Pod, Server, [SocketAddr; 2])> {
    let pod = tenant.pod(name, node)?;
    let server = pod.serve()?;
    let addresses = server.at(tenant.expose(&pod, server.port)?);
    Ok((pod, server, addresses))
}

fn expose(tenant: &Tenant, service: &str, exposed: bool) -> Result<()> {
    tenant.kubectl(&["label", "--overwrite", "service", service, &format!("postern.dev/expose={exposed}")]).map(drop)
}

/// One key of a Secret.
pub fn secret(namespace: &str, name: &str, key: &str) -> Result<String> {
    let template = format!("--output=go-template={{{{index .data {key:?} | base64decode}}}}");
    cluster::kubectl(&["get", "secret", name, "--namespace", namespace, &template])
}

/// From a second after this is called, nothing reaches the server, and nothing that it says reaches the flows.
pub fn stops_within_a_second(flows: &[Flow<'_>], server: &Server, clock: &Flow<'_>) -> Result<()> {
    let answers = || flows.iter().map(|flow| Ok(flow.progress()?.answered)).collect::<Result<Vec<_>>>();
    clock.carries_on_for(SECOND)?;
    let before = (server.received()?, answers()?);
    server.speak()?;
    clock.carries_on_for(SECOND / 2)?;
    ensure!(answers()? == before.1, "a flow that should be cut has heard its server");
    server.has_heard_nothing_since(before.0)
}

/// The value of a configuration's first line with this key.
fn setting<'a>(config: &'a str, key: &str) -> &'a str {
    config.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = ")).unwrap_or_default()
}
