//! The command line's grammar.

use std::ffi::OsString;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::client::{self, profiles};
use crate::cluster::Access;
use crate::output::Output;
use crate::{bridge, check, convert, doctor, explain, flows, grant, graph, peer, retry, status, suggest, version};

/// Who may reach what in a multi-tenant Kubernetes cluster.
#[derive(Debug, Parser)]
#[command(name = "postern", version, after_help = "Exit codes: 0 yes or done, 1 no, 2 error.")]
pub struct Arguments {
    #[command(flatten)]
    pub access: Access,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Say whether a connection is allowed, and which rule of each layer decides
    Explain(Box<explain::Explain>),
    /// Validate manifests as the API server would, and test them against expected verdicts
    Check(check::Check),
    /// Show what a namespace's workloads have reached or were refused
    Flows(flows::ShowFlows),
    /// Write the egress rules that allow what a namespace was seen to reach
    Suggest(suggest::Suggest),
    /// Turn the egress of NetworkPolicy, CiliumNetworkPolicy and OVN EgressFirewall into Postern's objects
    Convert(convert::Convert),
    /// Show whether Postern's objects are in force
    Status(status::ShowStatus),
    /// Make the nodes try a failed object again at once
    Retry(retry::Retry),
    /// Find what keeps nodes and namespaces from enforcing, and say how to mend it
    Doctor(doctor::Doctor),
    /// Draw who may reach what
    Graph(graph::Draw),
    /// Manage the devices that may dial in to a tenant
    #[command(subcommand)]
    Peer(peer::Peer),
    /// List NetworkBridges, or move one to another state
    #[command(subcommand)]
    Bridge(bridge::Bridge),
    /// Work with FederationGrants
    #[command(subcommand)]
    Grant(grant::Grant),
    /// Save a peer's .conf file as a profile
    Import(profiles::Import),
    /// List the profiles, or delete one
    Profiles(profiles::Profiles),
    /// Make a profile the active one
    Use {
        /// The profile's name, or its tenant
        name: String,
    },
    /// Show the active profile
    Active(Output),
    /// Open the tunnel, to see that the gateway takes the profile
    Tunnel(client::HoldTunnel),
    /// Serve the profile's services on 127.0.0.1, with no root
    Proxy(client::Proxy),
    /// Print this program's version and the cluster's
    Version(version::ShowVersion),
    /// Print a shell's completion script
    #[command(alias = "completions")]
    Completion { shell: Shell },
}

impl Arguments {
    pub fn read(words: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::try_parse_from(words.map(with_two_dashes))
    }

    pub fn completions(shell: Shell) -> Vec<u8> {
        // The generator panics when a write fails, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Self::command(), "postern", &mut script);
        script
    }
}

/// The tunnel client's flags may have one dash, as Go programs take them.
fn with_two_dashes(word: OsString) -> OsString {
    const FLAGS: [&str; 7] = ["-tenant", "-name", "-profile", "-mysql-port", "-valkey-port", "-target", "-port"];
    match word.to_str() {
        Some(text) if text.split('=').next().is_some_and(|flag| FLAGS.contains(&flag)) => format!("-{text}").into(),
        _ => word,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Arguments::command().debug_assert();
    }
}
