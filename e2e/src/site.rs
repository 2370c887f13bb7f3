//! A second, smaller cluster with Postern, whose pods and Services have other ranges than the suite's own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::cluster::{on_host, report_teardown, repository, run, state_dir};

/// It has the nodes `cache-1` and `gateway-1`. It ends on drop, or with the suite's process.
pub struct Site {
    state: PathBuf,
    /// The harness keeps the cluster for as long as this waits for its input to end.
    holder: Child,
}

impl Site {
    pub const POD_RANGES: [&str; 2] = ["10.245.0.0/16", "fd00:10:245::/56"];
    pub const SERVICE_RANGES: [&str; 2] = ["10.97.0.0/16", "fd00:10:97::/112"];

    pub fn start(name: &str) -> Result<Self> {
        const READY: &str = "the site is up";
        let state = state_dir().canonicalize()?.join(name);
        let mut harness = Command::new(repository().join("e2e/cluster/cluster.sh"));
        harness.args(["run", "sh", "-c", &format!("echo {READY}; exec cat")]);
        harness.env("CLUSTER_DIR", &state).env("CLUSTER_SITE", "1");
        let mut holder = harness.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = holder.stdout.take().map(BufReader::new);
        let site = Self { state, holder };
        let mut lines = output.into_iter().flat_map(BufRead::lines).map_while(Result::ok);
        ensure!(lines.any(|line| line == READY), "the cluster in {} did not start", site.state.display());
        Ok(site)
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Result<String> {
        let mut command = Command::new(self.state.join("bin/kubectl"));
        command.env("KUBECONFIG", self.state.join("kubeconfig")).env("KUBECACHEDIR", self.state.join("cache"));
        run(command.args(arguments), input)
    }

    pub fn apply(&self, manifest: &Value) -> Result<()> {
        self.kubectl(&["apply", "--server-side", "--force-conflicts", "--filename=-"], &manifest.to_string()).map(drop)
    }

    pub fn get(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl(&[&["get", "--output=json"], arguments].concat(), "")?)?)
    }

    pub fn wait_until_ready(&self, arguments: &[&str]) -> Result<()> {
        self.kubectl(&[&["wait", "--for=condition=Ready", "--timeout=60s"], arguments].concat(), "").map(drop)
    }

    pub fn on_host(&self, host: &str, arguments: &[&str]) -> Result<String> {
        run(Command::new(self.state.join("exec")).arg(host).args(arguments), "")
    }

    /// Joins a host of the suite's cluster to this site's gateway by a cable that goes with the site. `ends` are the
    /// addresses of the host and of the gateway, in one /30.
    pub fn cable(&self, host: &str, ends: [&str; 2]) -> Result<()> {
        let namespace = |state: &Path, host: &str| {
            anyhow::Ok(format!("/proc/{}/ns/net", fs::read_to_string(state.join("run").join(host).join("pid"))?.trim()))
        };
        let (near, far) = (namespace(&state_dir(), host)?, namespace(&self.state, "gateway-1")?);
        let add = format!("ip link add cable netns {near} type veth peer name cable netns {far}");
        // Only the switch sees the machine's /proc, and with it both ends.
        on_host("switch", &["sh", "-c", &add])?;
        let plug = |end| format!("ip address add {end}/30 dev cable; ip link set cable up");
        on_host(host, &["sh", "-ec", &plug(ends[0])])?;
        self.on_host("gateway-1", &["sh", "-ec", &plug(ends[1])]).map(drop)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        drop(self.holder.stdin.take());
        report_teardown(self.holder.wait().map_err(Into::into));
    }
}
