//! The cluster under test, reached through the files in its state folder.

use std::env;
use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use serde_json::Value;

pub const NODES: [&str; 4] = ["web-1", "db-1", "cache-1", "gateway-1"];

/// Marks what the suite makes, so that `suite.sh` can remove what an interrupted run has left.
pub(crate) const LABEL: &str = "e2e.postern.dev/suite";

static TURNS: RwLock<()> = RwLock::new(());

/// Held by a test that touches only objects of its own.
pub fn shared() -> RwLockReadGuard<'static, ()> {
    TURNS.read().unwrap_or_else(PoisonError::into_inner)
}

/// Held by a test that would disturb others, or be disturbed by them.
pub fn exclusive() -> RwLockWriteGuard<'static, ()> {
    TURNS.write().unwrap_or_else(PoisonError::into_inner)
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn state_dir() -> PathBuf {
    repository().join(env::var_os("CLUSTER_DIR").unwrap_or_else(|| ".cluster".into()))
}

/// The name of the cluster's pod network, as `NETWORK` gave it, or `kind`.
pub fn network() -> Result<String> {
    let run = state_dir().join("run");
    if run.join("kind").exists() {
        return Ok("kind".into());
    }
    Ok(fs::read_to_string(run.join("network")).context("the cluster does not name its network")?.trim().into())
}

/// Whether the nodes' network drops the addresses that it did not assign.
pub fn is_cloud() -> Result<bool> {
    Ok(network()?.starts_with("cloud"))
}

/// Whether the cluster was started with `POD_NAMESPACES=true`.
pub fn has_rules_in_pods() -> bool {
    state_dir().join("run/pod-namespaces").exists()
}

/// Whether the network replaces a Service's address by an endpoint's when a socket connects.
pub fn translates_in_sockets() -> Result<bool> {
    Ok(network()? == "cilium-bpf")
}

/// Whether a pod that dials an address of `outside` is led to the Service that has it among its `externalIPs`.
pub fn translates_external_ips() -> Result<bool> {
    Ok(!["cilium-bpf", "macvlan", "redirect"].contains(&network()?.as_str()))
}

/// Holds promtool, and in `crds` those of Argo CD, Flux and the Prometheus Operator.
pub fn integrations() -> Result<PathBuf> {
    Ok(run(&mut Command::new(repository().join("scripts/integrations.sh")), "")?.trim().into())
}

/// A program of the state folder's `bin`, pointed at the cluster.
pub fn program(name: &str) -> Command {
    let state = state_dir();
    let mut command = Command::new(state.join("bin").join(name));
    command.env("KUBECONFIG", state.join("kubeconfig")).env("KUBECACHEDIR", state.join("cache"));
    // kubectl and Helm live for a moment, and would spend a third of it on collecting garbage.
    command.env("GOGC", "off").env("GOMEMLIMIT", "512MiB");
    command
}

/// A command that runs on a node, or on `outside`.
pub fn host_command(host: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(state_dir().join("exec"));
    command.arg(host).args(arguments);
    command
}

/// Moves the calling thread into a host's network.
pub fn enter_network(host: &str) -> Result<()> {
    let pid = fs::read_to_string(state_dir().join("run").join(host).join("pid"))?;
    Ok(setns(File::open(format!("/proc/{}/ns/net", pid.trim()))?, CloneFlags::CLONE_NEWNET)?)
}

/// Returns what a command printed. If it fails, the error holds its standard error.
pub fn run(command: &mut Command, input: &str) -> Result<String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let arguments = command.get_args().map(|argument| argument.to_string_lossy()).collect::<Vec<_>>().join(" ");
    let mut child = command.spawn().with_context(|| format!("cannot start {command:?}; is the cluster up?"))?;
    let written = child.stdin.take().context("no standard input")?.write_all(input.as_bytes());
    let output = child.wait_with_output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{arguments}` ended with {}: {}", output.status, stderr.trim());
    written?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn kubectl(arguments: &[&str]) -> Result<String> {
    run(program("kubectl").args(arguments), "")
}

pub fn helm(arguments: &[&str]) -> Result<String> {
    run(program("helm").args(arguments), "")
}

pub fn on_host(host: &str, arguments: &[&str]) -> Result<String> {
    run(&mut host_command(host, arguments), "")
}

/// Runs a script on a host, up to its first command that fails.
pub fn shell(host: &str, script: &str) -> Result<String> {
    on_host(host, &["sh", "-ec", script])
}

/// The ID of a container's first process, as its node knows it.
pub(crate) fn container_pid(node: &str, container: &str) -> Result<String> {
    let tasks = on_host(node, &["ctr", "--namespace=k8s.io", "task", "list"])?;
    let task = tasks.lines().find_map(|line| line.strip_prefix(container)?.split_whitespace().next());
    task.map(str::to_owned).context("no such task")
}

pub fn get(arguments: &[&str]) -> Result<Value> {
    Ok(serde_json::from_str(&kubectl(&[&["get", "--output=json"], arguments].concat())?)?)
}

/// The administrator's kubeconfig, with its keys.
pub fn kubeconfig() -> Result<Value> {
    Ok(serde_json::from_str(&kubectl(&["config", "view", "--raw", "--minify", "--output=json"])?)?)
}

pub fn list(arguments: &[&str]) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(get(arguments)?["items"].take())?)
}

pub fn apply(manifest: &Value) -> Result<()> {
    apply_with(&[], manifest)
}

/// The server refuses an unknown field by itself. Validation would only have kubectl read the schemas first.
pub fn apply_with(flags: &[&str], manifest: &Value) -> Result<()> {
    let arguments = ["apply", "--server-side", "--validate=false", "--filename=-"];
    run(program("kubectl").args(arguments).args(flags), &manifest.to_string()).map(drop)
}

pub fn text(value: &Value) -> Result<&str> {
    value.as_str().with_context(|| format!("{value} is not a string"))
}

/// A node's IPv4 and IPv6 address.
pub fn node_addresses(node: &str) -> Result<[IpAddr; 2]> {
    let path = r#"--output=jsonpath={.status.addresses[?(@.type=="InternalIP")].address}"#;
    both_families(&kubectl(&["get", "node", node, path])?)
}

pub(crate) fn both_families(words: &str) -> Result<[IpAddr; 2]> {
    let mut addresses = words.split_whitespace().map(str::parse).collect::<Result<Vec<IpAddr>, _>>()?;
    addresses.sort();
    addresses.try_into().ok().with_context(|| format!("{words:?} is not one address of each family"))
}

/// Undoes a change to the cluster when dropped, so that a failed test does not take the later ones with it.
pub struct Undo<F: FnMut() -> Result<()>>(pub F);

impl<F: FnMut() -> Result<()>> Drop for Undo<F> {
    fn drop(&mut self) {
        report_teardown((self.0)());
    }
}

/// Teardown goes on after an error, and reports each one.
pub fn report_teardown<T>(result: Result<T>) {
    if let Err(error) = result {
        eprintln!("teardown failed: {error:#}");
    }
}

/// Kills a program of a host, such as `kubelet`, and starts it again when the result is dropped.
pub fn stop_service(host: &'static str, name: &'static str) -> Result<Undo<impl FnMut() -> Result<()>>> {
    let service = move |verb| run(Command::new(state_dir().join("service")).args([verb, host, name]), "").map(drop);
    let undo = Undo(move || service("start"));
    service("stop")?;
    Ok(undo)
}

/// Runs `nft flush ruleset`, as a firewall's reload does. The node's other tables come back when the result is dropped.
pub fn flush_ruleset(node: &'static str) -> Result<impl Sized> {
    // kube-proxy writes its own again when it starts.
    let kube_proxy = stop_service(node, "kube-proxy")?;
    let masquerade = on_host(node, &["nft", "list", "table", "inet", "pod_masquerade"])?;
    let undo = Undo(move || run(&mut host_command(node, &["nft", "--file", "-"]), &masquerade).map(drop));
    on_host(node, &["nft", "flush", "ruleset"])?;
    Ok((undo, kube_proxy))
}
