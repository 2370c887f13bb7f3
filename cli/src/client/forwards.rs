//! Which local port leads to which address in the tunnel.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use serde::Serialize;
use tokio::net::{TcpListener, TcpSocket};

use crate::client_config::{Config, Service, socket_address};
use crate::output::table;

/// Lower ports need root, so 80 is served on 8080 and 443 on 8443.
const FIRST_UNPRIVILEGED: u16 = 1024;
const PRIVILEGED_OFFSET: u16 = 8000;
/// A connection pool opens all its connections at once.
const BACKLOG: u32 = 1024;
const TARGET: &str = "target";

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Local ports (0 picks a free one)")]
pub struct Ports {
    /// The local port for mysql [default: the service's own]
    #[arg(long, value_name = "PORT")]
    mysql_port: Option<u16>,
    /// The local port for valkey [default: the service's own]
    #[arg(long, value_name = "PORT")]
    valkey_port: Option<u16>,
    /// The local port for any service; may be repeated
    #[arg(long, value_name = "NAME=PORT", value_parser = named_port)]
    service_port: Vec<(String, u16)>,
    /// Serve this address instead of the profile's services; may be repeated
    #[arg(long, value_name = "[ADDRESS]:PORT", conflicts_with_all = ["mysql_port", "valkey_port", "service_port"])]
    target: Vec<String>,
    /// The local port for each --target, in order [default: the target's own]
    #[arg(long, requires = "target")]
    port: Vec<u16>,
}

fn named_port(text: &str) -> Result<(String, u16)> {
    let (name, port) = text.split_once('=').context("write NAME=PORT")?;
    Ok((name.to_ascii_lowercase(), port.parse().context("a port is a number up to 65535")?))
}

#[derive(Serialize)]
pub struct Forward {
    pub name: String,
    local: SocketAddr,
    pub target: SocketAddr,
    #[serde(skip)]
    pub listener: TcpListener,
}

/// There is at least one.
#[derive(Serialize)]
pub struct Forwards(pub Vec<Forward>);

impl Ports {
    pub fn bind(&self, config: &Config) -> Result<Forwards> {
        let forwards = self.plan(config)?.into_iter().map(|(Service { name, address }, port)| {
            let listener = listen(port).map_err(|error| cannot_listen(&error, &name, port))?;
            Ok(Forward { name, local: listener.local_addr()?, target: address, listener })
        });
        forwards.collect::<Result<_>>().map(Forwards)
    }

    /// Each service with its local port. The same profile always gives the same ports.
    fn plan(&self, config: &Config) -> Result<Vec<(Service, u16)>> {
        let wanted = if self.target.is_empty() { self.services(config)? } else { self.targets()? };
        ensure!(!wanted.is_empty(), "the profile lists no services: name one with --target [ADDRESS]:PORT");
        let mut used: HashSet<u16> = wanted.iter().filter_map(|(_, chosen)| *chosen).collect();
        let planned = wanted.into_iter().map(|(service, chosen)| {
            let address = service.address;
            ensure!(config.allowed.contains(address.ip()), "{address} is outside the profile's AllowedIPs");
            ensure!(
                config.addresses.iter().any(|own| own.is_ipv4() == address.is_ipv4()),
                "the profile has no Address of the same family as {address}"
            );
            let first = address.port() + if address.port() < FIRST_UNPRIVILEGED { PRIVILEGED_OFFSET } else { 0 };
            Ok((service, chosen.or_else(|| (first..=u16::MAX).find(|&port| used.insert(port))).unwrap_or(0)))
        });
        planned.collect()
    }

    fn services(&self, config: &Config) -> Result<Vec<(Service, Option<u16>)>> {
        let usual = [("mysql", self.mysql_port), ("valkey", self.valkey_port)];
        let usual = usual.into_iter().filter_map(|(name, port)| Some((name.to_owned(), port?)));
        let mut chosen: HashMap<String, u16> = usual.chain(self.service_port.iter().cloned()).collect();
        // A profile may list one service at an address of each family.
        let mut seen = HashSet::new();
        let distinct = config.services.iter().filter(|service| seen.insert((&service.name, service.address.port())));
        let services = distinct.map(|service| (service.clone(), chosen.remove(&service.name))).collect();
        chosen.keys().next().map_or(Ok(services), |name| Err(anyhow!("the profile lists no service {name}")))
    }

    fn targets(&self) -> Result<Vec<(Service, Option<u16>)>> {
        ensure!(self.port.len() <= self.target.len(), "give one --port for each --target");
        let targets = self.target.iter().enumerate().map(|(index, text)| {
            let port = self.port.get(index).copied();
            let address = socket_address(text, port).with_context(|| format!("{text:?} is not [ADDRESS]:PORT"))?;
            Ok((Service { name: TARGET.into(), address }, port))
        });
        targets.collect()
    }
}

fn listen(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    // So that a restart need not wait for old connections. On Windows the option would take a port that is in use.
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
    socket.listen(BACKLOG)
}

fn cannot_listen(error: &io::Error, name: &str, port: u16) -> anyhow::Error {
    let flag = match name {
        TARGET => "--port PORT".into(),
        "mysql" | "valkey" => format!("--{name}-port PORT"),
        _ => format!("--service-port {name}=PORT"),
    };
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "the port is taken, perhaps by a local server or another proxy. Stop that, or".into(),
        ErrorKind::PermissionDenied => "this user may not listen there. Please".into(),
        _ => format!("{error}. Please"),
    };
    anyhow!("cannot serve {name} on 127.0.0.1:{port}: {cause} choose another port with {flag}")
}

impl fmt::Display for Forwards {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.0.iter().map(|it| [it.name.clone(), it.local.to_string(), it.target.to_string()]);
        table(f, ["SERVICE", "LOCAL", "TARGET"], rows, "")?;
        writeln!(f, "The tunnel is up. Ctrl-C ends it.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(ports: Ports) -> Result<Vec<u16>> {
        let config = include_str!("../../tests/manifests/laptop.conf").parse()?;
        Ok(ports.plan(&config)?.into_iter().map(|(_, port)| port).collect())
    }

    #[test]
    fn every_service_gets_a_port_of_its_own_that_needs_no_root() {
        assert_eq!(plan(Ports::default()).unwrap(), [3306, 6380, 8080, 8081]);
        assert_eq!(plan(Ports { valkey_port: Some(8080), ..Ports::default() }).unwrap(), [3306, 8080, 8081, 8082]);
    }

    #[test]
    fn a_target_replaces_the_services() {
        let target = vec!["[fd00:6d16:101::1388]:5432".into(), "10.96.0.9:443".into()];
        assert_eq!(plan(Ports { target, port: vec![15432], ..Ports::default() }).unwrap(), [15432, 8443]);
    }

    #[test]
    fn what_cannot_be_served_is_refused_before_the_tunnel_opens() {
        let outside = plan(Ports { target: vec!["192.0.2.1:80".into()], ..Ports::default() });
        assert_eq!(outside.unwrap_err().to_string(), "192.0.2.1:80 is outside the profile's AllowedIPs");
        let unknown = plan(Ports { service_port: vec![("wbe".into(), 1)], ..Ports::default() });
        assert_eq!(unknown.unwrap_err().to_string(), "the profile lists no service wbe");
    }
}
