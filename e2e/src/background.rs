//! A program that runs on a host for as long as a test needs it.

use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

use crate::cluster::{host_command, report_teardown};

/// Killed on drop.
pub struct Background(Child);

impl Background {
    pub fn start(host: &str, arguments: &[&str]) -> Result<Self> {
        let child = host_command(host, arguments).stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        Ok(Self(child.with_context(|| format!("cannot start {arguments:?} on {host}"))?))
    }

    /// Runs outside the cluster, as kubectl does.
    pub fn on_the_machine(command: &mut Command) -> Result<Self> {
        Ok(Self(command.stdin(Stdio::null()).spawn().with_context(|| format!("cannot start {command:?}"))?))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        report_teardown(self.0.kill().and_then(|()| self.0.wait()).map_err(Into::into));
    }
}
