//! What goes wrong. Each fault ends when its cause does, which is before Postern has recovered from it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{self, NODES, Undo, kubectl, on_host, text};
use postern_e2e::postern::{self, Instance};
use postern_e2e::{Flow, eventually};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use serde_json::{Value, json};

const CONTROL_PLANE: &str = "control-plane";
const ROUND: usize = 20;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillDaemon,
    KillLeader,
    StopApiServer,
    ExpireWatches,
    CutNodeOff,
    FlushRuleset,
    DeleteAddress,
    DeleteRoute,
    /// With all its peers. Nothing outside the daemon can reach a single peer of its own WireGuard.
    DeleteTunnel,
    TamperWithPlan,
    Upgrade,
    KillRuntime,
    /// In every pod of a node.
    FlushPods,
}

impl Fault {
    /// With how often each comes. The slow ones are the rare ones.
    pub const ALL: [(Self, u32); 11] = [
        (Self::KillDaemon, 7),
        (Self::KillLeader, 3),
        (Self::StopApiServer, 1),
        (Self::ExpireWatches, 1),
        (Self::CutNodeOff, 3),
        (Self::FlushRuleset, 4),
        (Self::DeleteAddress, 6),
        (Self::DeleteRoute, 6),
        (Self::DeleteTunnel, 4),
        (Self::TamperWithPlan, 4),
        (Self::Upgrade, 1),
    ];

    /// Those for a cluster with rules inside pods, which has no private address and no tunnel.
    pub const IN_PODS: [(Self, u32); 9] = [
        (Self::KillDaemon, 9),
        (Self::KillLeader, 3),
        (Self::StopApiServer, 1),
        (Self::ExpireWatches, 1),
        (Self::CutNodeOff, 3),
        (Self::TamperWithPlan, 4),
        (Self::Upgrade, 1),
        (Self::KillRuntime, 4),
        (Self::FlushPods, 6),
    ];

    /// The faults of a run, in the rounds after each of which all must converge. It begins with one of each kind.
    pub fn rounds(kinds: &[(Self, u32)], count: usize, random: &mut StdRng) -> Vec<Vec<Self>> {
        let mut each = kinds.to_vec();
        each.shuffle(random);
        let further = std::iter::repeat_with(|| *kinds.choose_weighted(random, |it| it.1).expect("they have weights"));
        let all = Vec::from_iter(each.into_iter().chain(further).take(count).map(|(fault, _)| fault));
        all.chunks(ROUND).map(Vec::from).collect()
    }

    /// Returns when it ended.
    pub fn inject(self, api: &Api, clock: &Flow<'_>, random: &mut StdRng) -> Result<Instant> {
        let (node, pick) = (NODES[random.random_range(0..NODES.len())], random.random_range(0..1000));
        let last_a_while = || clock.carries_on_for(Duration::from_millis(500 + 2 * pick as u64));
        match self {
            Self::KillDaemon => kill(node, "postern-node", pids(node, "postern-node")?.first().context("no daemon")?)?,
            Self::KillLeader => {
                let (node, pid) = eventually(|| Instance::leader().and_then(|it| Ok((it.node.clone(), it.pid()?))))?;
                kill(&node, "postern-operator", &pid)?;
            }
            Self::StopApiServer => without_api_server(last_a_while)?,
            Self::ExpireWatches => return expire_watches(node),
            Self::CutNodeOff => cut_off(node, last_a_while)?,
            Self::FlushRuleset => {
                // A flush while no daemon holds the lock is the one fault that opens a node.
                eventually(|| on_host(node, &["curl", "--silent", "--fail", "http://127.0.0.1:9642/readyz"]))?;
                cluster::flush_ruleset(node)?;
            }
            Self::DeleteAddress => {
                // The second range holds the next hop that other nodes' routes name.
                let list = "for r in fd00:6d16::/32 fe80::fd00:6d16:0:0/96; do ip -oneline address show to $r; done";
                delete_one(node, &format!("{list} | awk '{{print \"address del\", $4, \"dev\", $2}}'"), pick)?;
            }
            Self::DeleteRoute => {
                let list = "for p in 214 215 216; do for f in -4 -6; do ip $f route show proto $p; done; done";
                delete_one(node, &format!("{list} | awk '{{print \"route del\", $1}}'"), pick)?;
            }
            Self::DeleteTunnel => {
                delete_one("gateway-1", "ls /sys/class/net | awk '/^(wg|fed)0$/ {print \"link del\", $1}'", pick)?;
            }
            Self::TamperWithPlan => tamper(api, pick)?,
            Self::Upgrade => upgrade()?,
            Self::KillRuntime => {
                drop(cluster::stop_service(node, "containerd")?);
                eventually(|| on_host(node, &["ctr", "version"]))?;
            }
            Self::FlushPods => flush_pods(node)?,
        }
        Ok(Instant::now())
    }
}

fn pids(node: &str, program: &str) -> Result<Vec<String>> {
    Ok(on_host(node, &["busybox", "pidof", program])?.split_whitespace().map(str::to_owned).collect())
}

/// Returns once the kubelet has started the program again.
fn kill(node: &str, program: &str, pid: &str) -> Result<()> {
    let before = pids(node, program)?;
    on_host(node, &["busybox", "kill", "-KILL", pid])?;
    eventually(|| {
        ensure!(pids(node, program)?.iter().any(|pid| !before.contains(pid)), "{program} has not restarted on {node}");
        Ok(())
    })
}

fn without_api_server(meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
    cluster::stop_service(CONTROL_PLANE, "kube-apiserver").and_then(|_outage| meanwhile())?;
    eventually(|| kubectl(&["get", "--raw", "/readyz"])).map(drop)
}

/// A running API server would serve the watches from its cache, whatever etcd has forgotten.
fn expire_watches(node: &str) -> Result<Instant> {
    let expiries = || anyhow::Ok(Instance::daemon(node)?.log()?.matches("too old resource version").count());
    let before = eventually(expiries)?;
    without_api_server(|| {
        let etcd = |call: &str, body: Value| {
            let url = format!("http://127.0.0.1:2379/v3/kv/{call}");
            let answer = on_host(CONTROL_PLANE, &["curl", "--silent", "--fail", &url, "--data", &body.to_string()])?;
            anyhow::Ok(serde_json::from_str::<Value>(&answer)?)
        };
        // The key is `chaos`, in base64.
        let revision = etcd("put", json!({"key": "Y2hhb3M="}))?["header"]["revision"].take();
        etcd("compaction", json!({"revision": revision})).map(drop)
    })?;
    let ended = Instant::now();
    eventually(|| {
        ensure!(expiries()? > before, "no watch of the daemon on {node} has expired");
        Ok(ended)
    })
}

/// From the control plane only, so that the probes can still show what the node lets out.
fn cut_off(node: &str, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
    let (address, spec) = (cluster::node_addresses(node)?[0], cluster::get(&["node", node])?["spec"].take());
    let rule = format!("ip saddr {{ {address}, {} }} drop", text(&spec["podCIDR"])?);
    on_host(
        CONTROL_PLANE,
        &["nft", &format!("table ip cut {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}")],
    )?;
    let _mend = Undo(|| on_host(CONTROL_PLANE, &["nft", "delete table ip cut"]).map(drop));
    meanwhile()
}

/// As on a node, a flush while no daemon holds the lock would open a pod, so only locked tables are tried.
fn flush_pods(node: &str) -> Result<()> {
    let script = r#"for pod in /run/netns/*; do
        nsenter --net="$pod" nft list table netdev postern_links 2>/dev/null | grep -q progname || continue
        nsenter --net="$pod" nft flush ruleset && echo "$pod"
    done; true"#;
    eventually(|| {
        ensure!(!on_host(node, &["sh", "-c", script])?.is_empty(), "no pod on {node} has locked tables");
        Ok(())
    })
}

/// `list` prints arguments of `ip`, a line for each thing that could be deleted.
fn delete_one(node: &str, list: &str, pick: usize) -> Result<()> {
    eventually(|| {
        let listing = on_host(node, &["sh", "-c", list])?;
        let line = listing.lines().cycle().nth(pick).with_context(|| format!("{list} prints nothing on {node}"))?;
        on_host(node, &Vec::from_iter(["ip"].into_iter().chain(line.split(' ')))).map(drop)
    })
}

fn tamper(api: &Api, pick: usize) -> Result<()> {
    let plans = cluster::list(&["plans.postern.dev"])?;
    let plan = json!({
        "apiVersion": "postern.dev/v1alpha1", "kind": "Plan",
        "metadata": {"name": plans[pick / 2 % plans.len()]["metadata"]["name"]}, "spec": {"content": "{}"},
    });
    let answer = api.send(if pick.is_multiple_of(2) { Call::patch(&plan) } else { Call::delete(&plan) });
    ensure!(answer.as_ref().is_err_and(|error| format!("{error:#}").contains("only Postern's operator")), "{answer:?}");
    Ok(())
}

/// It replaces every daemon at once, and the operators.
fn upgrade() -> Result<()> {
    let round = rand::random::<u32>();
    let values =
        format!("node.maxUnavailable=100%,node.podAnnotations.round={round},operator.podAnnotations.round={round}");
    postern::upgrade(&["--set-string", &values])?;
    postern::wait_until_running()
}
