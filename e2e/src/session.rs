//! The suite's end of a `probe session`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;

use crate::protocol::Request;

pub(crate) struct Session {
    pub name: String,
    child: Child,
    pipes: Mutex<(ChildStdin, BufReader<ChildStdout>)>,
}

impl Session {
    /// `command` is a prefix that runs the words after it in a pod or on a host.
    pub fn start(name: String, mut command: Command) -> Result<Self> {
        command.args(["probe", "session"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().with_context(|| format!("cannot start a probe as {name}"))?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        Ok(Self { name, child, pipes: Mutex::new((input, BufReader::new(output))) })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let (input, output) = &mut *self.pipes.lock().unwrap_or_else(PoisonError::into_inner);
        let mut line = serde_json::to_string(request)? + "\n";
        let sent = input.write_all(line.as_bytes());
        line.clear();
        ensure!(sent.is_ok() && output.read_line(&mut line)? > 0, "the probe of {} has ended", self.name);
        serde_json::from_str::<Result<T, String>>(&line)?
            .map_err(|error| anyhow!("{}: {request:?}: {error}", self.name))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        crate::cluster::report_teardown(self.child.kill().and_then(|()| self.child.wait()).map_err(Into::into));
    }
}
