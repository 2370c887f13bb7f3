//! The command line.

use std::net::IpAddr;

use postern_runtime::Key;

/// Compiles Postern's objects into Plans for the nodes, and reports on each object whether it is in force.
#[derive(Debug, clap::Parser)]
#[command(name = "postern-operator", version)]
pub struct Settings {
    /// The namespace that Postern runs in
    #[arg(long, env = "POSTERN_NAMESPACE", default_value = "postern-system")]
    pub namespace: String,
    /// This replica's name in the leader election
    #[arg(long, env = "POSTERN_POD_NAME")]
    pub identity: String,
    /// The Service of the cluster's DNS
    #[arg(long, value_name = "NAMESPACE/NAME", default_value = "kube-system/kube-dns", value_parser = namespaced)]
    pub dns_service: Key,
    /// A DNS server that every caller may ask, in place of the cluster's DNS [repeatable]
    #[arg(long = "resolver", value_name = "ADDRESS")]
    pub resolvers: Vec<IpAddr>,
    /// A namespace that is never a subject, besides kube-system and Postern's own [repeatable]
    #[arg(long = "exempt-namespace", value_name = "NAMESPACE")]
    pub exempt_namespaces: Vec<String>,
    #[command(flatten)]
    pub process: postern_runtime::Options,
}

fn namespaced(text: &str) -> Result<Key, &'static str> {
    text.split_once('/').map(|(namespace, name)| Key::new(namespace, name)).ok_or("expected NAMESPACE/NAME")
}
