//! The command line.

use std::net::IpAddr;

use postern_compiler::Settings;
use postern_crds::Coverage;
use postern_crds::internal::TransitMode;
use postern_policy::Cidr;
use postern_runtime::{Key, STARTUP_TAINT, nameservers, search_domains};

/// Compiles Postern's objects into Plans for the nodes, and reports on each object whether it is in force.
#[derive(Debug, clap::Parser)]
#[command(name = "postern-operator", version)]
pub struct Options {
    #[command(subcommand)]
    pub command: Option<Command>,
    /// The namespace that Postern runs in
    #[arg(long, env = "POSTERN_NAMESPACE", default_value = "postern-system")]
    pub namespace: String,
    /// This replica's name in the leader election
    #[arg(long, env = "POSTERN_POD_NAME")]
    pub identity: String,
    /// A Service of the cluster's DNS, besides the one that the kubelet gives pods
    #[arg(long, value_name = "NAMESPACE/NAME", default_value = "kube-system/kube-dns", value_parser = namespaced)]
    dns_service: Key,
    /// A DNS server that every caller may ask, in place of the cluster's DNS [repeatable]
    #[arg(long = "resolver", value_name = "ADDRESS")]
    resolvers: Vec<IpAddr>,
    /// A DNS server that every caller may ask, besides the others [repeatable]
    #[arg(long = "extra-resolver", value_name = "ADDRESS")]
    extra_resolvers: Vec<IpAddr>,
    /// The key of the taint that is lifted from a node once it enforces
    #[arg(long, value_name = "KEY", default_value = STARTUP_TAINT)]
    startup_taint: String,
    /// A label that a node must have to run a daemon [repeatable]
    #[arg(long, value_name = "KEY=VALUE", value_parser = label)]
    node_selector: Vec<String>,
    /// A label that keeps the daemon off a node [repeatable]
    #[arg(long, value_name = "KEY=VALUE", value_parser = label)]
    leave_out: Vec<String>,
    /// A namespace that is never a subject, besides kube-system and Postern's own [repeatable]
    #[arg(long = "exempt-namespace", value_name = "NAMESPACE")]
    exempt_namespaces: Vec<String>,
    /// A range that pods' addresses come from, which no bridge may claim [repeatable]
    #[arg(long = "pod-cidr", value_name = "CIDR")]
    pod_cidrs: Vec<Cidr>,
    /// What the private addresses fd00:HASH::/32 are made from
    #[arg(long, default_value = "postern")]
    cluster_id: String,
    /// What VPN clients dial [default: the first gateway node's address]
    #[arg(long, value_name = "HOST:PORT", value_parser = one_word)]
    gateway_endpoint: Option<String>,
    /// The UDP port of the VPN on gateway nodes
    #[arg(long, default_value_t = 51820)]
    gateway_port: u16,
    /// Where peers' IPv4 addresses come from
    #[arg(long, value_name = "CIDR", default_value = "10.250.0.0/16", value_parser = Settings::parse_ipv4_pool)]
    gateway_ipv4_pool: Cidr,
    /// What the other side of a bridge dials [default: the address of the gateway node that holds it]
    #[arg(long, value_name = "HOST:PORT", value_parser = one_word)]
    federation_endpoint: Option<String>,
    /// The UDP port of the bridges' tunnel on gateway nodes
    #[arg(long, default_value_t = 51821)]
    federation_port: u16,
    /// How private addresses and bridges get from node to node: auto, direct or wireguard
    #[arg(long, value_name = "MODE", default_value = "auto")]
    transit: TransitMode,
    /// The UDP port of the tunnel between nodes
    #[arg(long, default_value_t = 51822)]
    transit_port: u16,
    /// How many WireGuardPeers one tenant can have
    #[arg(long, value_name = "COUNT", default_value_t = 1000)]
    max_peers_per_tenant: usize,
    /// How many FederationGrants one tenant can have
    #[arg(long, value_name = "COUNT", default_value_t = 1000)]
    max_grants_per_tenant: usize,
    #[command(flatten)]
    pub process: postern_runtime::Options,
}

impl Options {
    /// The flags, and what the kubelet has told this pod of the cluster's DNS.
    pub fn settings(&self) -> Settings {
        let resolv_conf = pods_resolv_conf().unwrap_or_default();
        let services = format!("{}.svc.", self.namespace);
        let (required, excluded) = (self.node_selector.iter(), self.leave_out.iter());
        Settings {
            namespace: self.namespace.clone(),
            cluster_id: self.cluster_id.clone(),
            exempt_namespaces: self.exempt_namespaces.clone(),
            pod_cidrs: self.pod_cidrs.clone(),
            coverage: Coverage::new(required.map(String::as_str), excluded.map(String::as_str)),
            startup_taint: self.startup_taint.clone(),
            dns_service: self.dns_service.clone(),
            cluster_dns: nameservers(&resolv_conf).collect(),
            cluster_domain: search_domains(&resolv_conf).find_map(|it| it.strip_prefix(&services)?.parse().ok()),
            resolvers: self.resolvers.clone(),
            extra_resolvers: self.extra_resolvers.clone(),
            gateway_endpoint: self.gateway_endpoint.clone(),
            gateway_port: self.gateway_port,
            gateway_ipv4_pool: self.gateway_ipv4_pool,
            federation_endpoint: self.federation_endpoint.clone(),
            federation_port: self.federation_port,
            transit: self.transit,
            transit_port: self.transit_port,
            max_peers_per_tenant: self.max_peers_per_tenant,
            max_grants_per_tenant: self.max_grants_per_tenant,
        }
    }
}

/// `None` outside a pod, where the file names the machine's resolvers and not the cluster's.
fn pods_resolv_conf() -> Option<String> {
    std::env::var_os("KUBERNETES_SERVICE_HOST")?;
    let text = std::fs::read_to_string("/etc/resolv.conf");
    text.inspect_err(|error| tracing::warn!(%error, "reading /etc/resolv.conf failed")).ok()
}

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Stop the operator, set every object Ready=False, and have the nodes remove all that Postern has made
    Uninstall,
}

fn namespaced(text: &str) -> Result<Key, &'static str> {
    text.split_once('/').map(|(namespace, name)| Key::new(namespace, name)).ok_or("expected NAMESPACE/NAME")
}

fn label(text: &str) -> Result<String, &'static str> {
    if text.contains('=') { Ok(text.to_owned()) } else { Err("expected KEY=VALUE") }
}

/// It is written into configuration files.
fn one_word(text: &str) -> Result<String, &'static str> {
    let plain = text.contains(':') && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c));
    plain.then(|| text.to_owned()).ok_or("expected HOST:PORT")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn the_defaults_are_those_that_the_command_line_assumes_of_files() {
        let found = Options::parse_from(["", "--identity=a", "--namespace=postern-system"]).settings();
        let flags = Settings { cluster_dns: Vec::new(), cluster_domain: None, ..found };
        assert_eq!(format!("{flags:#?}"), format!("{:#?}", Settings::default()));
    }
}
