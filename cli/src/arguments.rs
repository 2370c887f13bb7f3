//! The command line's grammar.

use std::ffi::OsString;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::cluster::Access;
use crate::{check, explain, retry, status};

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
    /// Show whether Postern's objects are in force
    Status(status::ShowStatus),
    /// Make the nodes try a failed object again at once
    Retry(retry::Retry),
    /// Print a shell's completion script
    #[command(alias = "completions")]
    Completion { shell: Shell },
}

impl Arguments {
    pub fn read(words: impl Iterator<Item = OsString>) -> Result<Self, clap::Error> {
        Self::try_parse_from(words)
    }

    pub fn completions(shell: Shell) -> Vec<u8> {
        // The generator panics when a write fails, so it gets a buffer.
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Self::command(), "postern", &mut script);
        script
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
