//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;

use postern_authz::{Limits, TlsFiles};

/// Decides on federated requests for a reverse proxy, and on connections for a tunnel server.
#[derive(Debug, clap::Parser)]
#[command(name = "postern-authz", version)]
pub struct Options {
    /// Trusted proxies, the address allowlist and the routes, in YAML. Changes apply without a restart
    #[arg(long, value_name = "FILE", default_value = "/etc/postern/settings/settings.yaml")]
    pub settings: PathBuf,
    /// Print the settings as they are understood, and exit
    #[arg(long)]
    pub check: bool,
    /// The key that grants' tokens follow from
    #[arg(long, value_name = "FILE", default_value = "/etc/postern/key/tokenKey")]
    pub token_key: PathBuf,
    /// Where decisions are served
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "[::]:8181")]
    pub serve: SocketAddr,
    #[command(flatten)]
    pub tls: TlsFiles,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub process: postern_runtime::Options,
}
