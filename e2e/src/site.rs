//! A second, smaller cluster with Postern, whose pods and Services have other ranges than the suite's own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cluster::{on_host, report_teardown, repository, run, state_dir};
use crate::manual;

/// No test's tenant has it.
const FIRST_UID: u32 = 4000;

/// Which part of a release a site is installed from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Package {
    Chart,
    Manifests,
}

/// It has the nodes `cache-1` and `gateway-1`. It ends on drop, or with the suite's process.
pub struct Site {
    state: PathBuf,
    /// What `make dist` writes, outside the checkout.
    release: TempDir,
    /// The harness keeps the cluster for as long as this waits for its input to end.
    holder: Child,
}

impl Site {
    pub const POD_RANGES: [&str; 2] = ["10.245.0.0/16", "fd00:10:245::/56"];
    pub const SERVICE_RANGES: [&str; 2] = ["10.97.0.0/16", "fd00:10:97::/112"];

    /// Installs Postern by the manual's commands, and sees it enforce a rule.
    pub fn start(name: &str, package: Package) -> Result<Self> {
        const READY: &str = "the site is up";
        let state = state_dir().canonicalize()?.join(name);
        let mut harness = Command::new(repository().join("e2e/cluster/cluster.sh"));
        harness.args(["run-bare", "sh", "-c", &format!("echo {READY}; exec cat")]);
        harness.env("CLUSTER_DIR", &state).env("CLUSTER_SITE", "1").env("CLUSTER_DRIVER", "local");
        harness.env("NETWORK", "ptp");
        let mut holder = harness.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = holder.stdout.take().map(BufReader::new);
        let site = Self { state, holder, release: TempDir::new()? };
        let mut lines = output.into_iter().flat_map(BufRead::lines).map_while(Result::ok);
        ensure!(lines.any(|line| line == READY), "the cluster in {} did not start", site.state.display());
        site.install(package)?;
        site.enforces()?;
        Ok(site)
    }

    fn install(&self, package: Package) -> Result<()> {
        let (part, heading) = match package {
            Package::Chart => ("chart", "With Helm"),
            Package::Manifests => ("manifests", "With kubectl"),
        };
        let dist = self.release.path().join("dist");
        run(Command::new(repository().join("scripts/dist.sh")).arg(&dist).args([part, "image"]), "")?;
        for node in ["cache-1", "gateway-1"] {
            self.on_host(
                node,
                &["ctr", "--namespace=k8s.io", "images", "import", &dist.join("postern.tar").to_string_lossy()],
            )?;
        }
        self.follow(heading)
    }

    /// Runs the commands under a heading of the page on installing.
    pub fn follow(&self, heading: &str) -> Result<()> {
        let blocks = Vec::from_iter(manual::blocks("docs/install.md")?.into_iter().filter(|it| it.heading == heading));
        ensure!(!blocks.is_empty(), "there is nothing to run under {heading:?}");
        for block in blocks {
            let mut shell = self.command("/bin/bash");
            shell.env("PATH", format!("{}:/usr/bin:/bin", self.state.join("bin").display()));
            shell.envs([("IMAGE", "postern"), ("CLUSTER", "dev")]).current_dir(self.release.path());
            run(shell.args(["-euo", "pipefail", "-c", &block.text]), "")?;
        }
        Ok(())
    }

    /// Whether a user is refused, once it has a rule, what it reached before.
    fn enforces(&self) -> Result<()> {
        let name = json!({"name": "first", "namespace": "first"});
        let of = |kind: &str, spec: Value| json!({"apiVersion": "postern.dev/v1alpha1", "kind": kind, "metadata": name, "spec": spec});
        self.first_user_gets("Connected")?;
        self.kubectl(&["create", "namespace", "first"], "")?;
        self.apply(&of("Tenant", json!({"uid": FIRST_UID})))?;
        self.apply(&of("TenantEgressRule", json!({"cidr": "192.0.2.0/24"})))?;
        self.wait_until_ready(&["tenant/first", "tenantegressrule/first", "--namespace=first"])?;
        self.first_user_gets("Refused")
    }

    /// The outcome of a connection by the user that [`Self::start`] has restricted.
    pub fn first_user_gets(&self, outcome: &str) -> Result<()> {
        let user = format!("setpriv --reuid={} probe connect 127.0.0.1:7000", FIRST_UID);
        let script =
            format!("probe serve 7000 & until probe connect 127.0.0.1:7000 >/dev/null; do :; done; {user}; kill $!");
        let output = self.on_host("cache-1", &["timeout", "60", "sh", "-c", &script])?;
        ensure!(output.contains(outcome), "expected {outcome}: {output}");
        Ok(())
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(self.state.join(program));
        command.env("KUBECONFIG", self.state.join("kubeconfig")).env("KUBECACHEDIR", self.state.join("cache"));
        command
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Result<String> {
        run(self.command("bin/kubectl").args(arguments), input)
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
