//! The installed release: its pods, their endpoints and their processes.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::{self, Undo, kubectl, on_host, text};
use crate::eventually;

pub const NAMESPACE: &str = "postern-system";
pub const OPERATOR: &str = "deployment/postern-operator";

/// One running pod of Postern's.
pub struct Instance {
    pub name: String,
    pub node: String,
    pub service_account: String,
    port: u16,
    container: String,
}

impl Instance {
    pub fn operators() -> Result<Vec<Self>> {
        Self::find("operator", 8080)
    }

    pub fn daemons() -> Result<Vec<Self>> {
        Self::find("node", 9642)
    }

    pub fn decision_services() -> Result<Vec<Self>> {
        Self::find("authz", 8080)
    }

    pub fn daemon(node: &str) -> Result<Self> {
        Self::daemons()?.into_iter().find(|daemon| daemon.node == node).with_context(|| format!("no daemon on {node}"))
    }

    /// The operator that holds the lease. After a rollout or a crash the lease is free, or names an operator that has
    /// gone, for some seconds, so this waits for the election.
    pub fn leader() -> Result<Self> {
        eventually(|| {
            let holder =
                system_kubectl(&["get", "lease/postern-operator", "--output=jsonpath={.spec.holderIdentity}"])?;
            let leader = Self::operators()?.into_iter().find(|operator| holder.contains(&operator.name));
            leader.with_context(|| format!("the lease is held by {holder:?}, which is no running operator"))
        })
    }

    fn find(component: &str, port: u16) -> Result<Vec<Self>> {
        let pods = pods(component)?;
        let running = pods.iter().filter(|pod| {
            pod["metadata"]["deletionTimestamp"].is_null() && pod["status"]["containerStatuses"][0]["ready"] == true
        });
        running
            .map(|pod| {
                let container = text(&pod["status"]["containerStatuses"][0]["containerID"])?;
                Ok(Self {
                    name: text(&pod["metadata"]["name"])?.into(),
                    node: text(&pod["spec"]["nodeName"])?.into(),
                    service_account: text(&pod["spec"]["serviceAccountName"])?.into(),
                    port,
                    container: container.trim_start_matches("containerd://").into(),
                })
            })
            .collect()
    }

    /// Fails unless the answer is a success.
    pub fn http_get(&self, path: &str) -> Result<String> {
        let url = format!("/api/v1/namespaces/{NAMESPACE}/pods/{}:{}/proxy{path}", self.name, self.port);
        kubectl(&["get", "--raw", &url])
    }

    pub fn log(&self) -> Result<String> {
        system_kubectl(&["logs", &self.name])
    }

    /// Signals the container through its runtime, which works while the kubelet is down too.
    pub fn signal(&self, signal: &str) -> Result<()> {
        on_host(&self.node, &["ctr", "--namespace=k8s.io", "task", "kill", "--signal", signal, &self.container])
            .map(drop)
    }

    /// Waits until a new container has replaced this one and is ready. Returns the exit code of this one.
    pub fn wait_for_restart(&self) -> Result<i64> {
        eventually(|| {
            let pod = cluster::get(&["pod", &self.name, "--namespace", NAMESPACE])?;
            let status = &pod["status"]["containerStatuses"][0];
            let ended = &status["lastState"]["terminated"];
            ensure!(text(&ended["containerID"])?.ends_with(&self.container) && status["ready"] == true, "{status}");
            ended["exitCode"].as_i64().context("no exit code")
        })
    }

    /// The processor time that the program has used, in hundredths of a second.
    pub fn cpu_ticks(&self) -> Result<u64> {
        let stat = on_host(&self.node, &["cat", &format!("/proc/{}/stat", self.pid()?)])?;
        // Fields 14 and 15 are the user and the system time.
        stat.split(' ').skip(13).take(2).map(|field| Ok(field.parse::<u64>()?)).sum()
    }

    /// As its node knows it.
    pub fn pid(&self) -> Result<String> {
        cluster::container_pid(&self.node, &self.container)
    }
}

fn pods(component: &str) -> Result<Vec<Value>> {
    cluster::list(&["pods", "--namespace", NAMESPACE, &format!("--selector=app.kubernetes.io/component={component}")])
}

pub fn system_kubectl(arguments: &[&str]) -> Result<String> {
    kubectl(&[&["--namespace", NAMESPACE], arguments].concat())
}

/// Waits until both operators and every node's daemon are ready.
pub fn wait_until_running() -> Result<()> {
    system_kubectl(&["rollout", "status", "--timeout=90s", "deployments,daemonsets"])?;
    eventually(|| {
        let counts = (Instance::operators()?.len(), Instance::daemons()?.len());
        ensure!(counts == (2, cluster::NODES.len()), "ready operators and daemons: {counts:?}");
        Ok(())
    })
}

/// The chart that the cluster was given: this checkout's, or the one in `POSTERN_CHART`.
pub fn chart() -> PathBuf {
    cluster::repository().join(env::var_os("POSTERN_CHART").unwrap_or_else(|| "charts/postern".into()))
}

/// Upgrades the release with `flags`, and keeps its other values. It does not wait.
pub fn upgrade(flags: &[&str]) -> Result<()> {
    let chart = chart();
    let release = ["upgrade", "postern", &chart.to_string_lossy(), "--namespace", NAMESPACE];
    cluster::helm(&[&release[..], &["--reuse-values", "--force-conflicts"], flags].concat()).map(drop)
}

/// Takes the daemon off every node until the result is dropped.
pub fn remove_daemons() -> Result<Undo<impl FnMut() -> Result<()>>> {
    let select = |value: Value| {
        let patch = json!({"spec": {"template": {"spec": {"nodeSelector": {"e2e.postern.dev/nowhere": value}}}}});
        let sets = system_kubectl(&["get", "daemonsets", "--output=name"])?;
        sets.lines().try_for_each(|set| {
            system_kubectl(&["patch", set, "--type=merge", "--patch", &patch.to_string()]).map(drop)
        })
    };
    let undo = Undo(move || select(Value::Null).and_then(|()| wait_until_running()));
    select(json!("true"))?;
    eventually(|| {
        ensure!(pods("node")?.is_empty(), "a daemon is still there");
        Ok(())
    })?;
    Ok(undo)
}

/// Stops both operators until the result is dropped.
pub fn remove_operators() -> Result<Undo<impl FnMut() -> Result<()>>> {
    let scale = |replicas| system_kubectl(&["scale", OPERATOR, "--replicas", replicas]);
    let undo = Undo(move || scale("2").and_then(|_| wait_until_running()));
    scale("0")?;
    eventually(|| {
        ensure!(pods("operator")?.is_empty(), "an operator is still there");
        Ok(())
    })?;
    Ok(undo)
}

/// Sums the samples of a Prometheus metric that carry all of these labels.
pub fn metric(exposition: &str, name: &str, labels: &[(&str, &str)]) -> f64 {
    exposition
        .lines()
        .filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '))
        .filter(|(set, _)| set.is_empty() || set.starts_with('{'))
        .filter(|(set, _)| labels.iter().all(|(key, value)| set.contains(&format!("{key}=\"{value}\""))))
        .filter_map(|(_, value)| value.parse::<f64>().ok())
        .sum()
}

/// How often anyone has tried to write one of Postern's objects, by the API server's count.
pub fn api_writes() -> Result<f64> {
    let metrics = kubectl(&["get", "--raw", "/metrics"])?;
    let count = |verb| metric(&metrics, "apiserver_request_total", &[("group", "postern.dev"), ("verb", verb)]);
    Ok(["POST", "PUT", "PATCH", "APPLY", "DELETE"].map(count).iter().sum())
}

/// What `nft` lists of one of a node's `inet` tables; nothing if it does not exist.
pub fn table(node: &str, name: &str) -> Result<Option<String>> {
    let exists = on_host(node, &["nft", "list", "tables"])?.lines().any(|line| line == format!("table inet {name}"));
    exists.then(|| on_host(node, &["nft", "list", "table", "inet", name])).transpose()
}
