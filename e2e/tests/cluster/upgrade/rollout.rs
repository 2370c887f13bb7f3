//! The upgrade itself, in steps, so that each mixture of old and new programs carries traffic for a while.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, NODES, helm, on_host, repository};
use postern_e2e::eventually;
use postern_e2e::postern::{Instance, NAMESPACE, system_kubectl};
use serde_json::json;

const IMAGE: &str = "docker.io/library/postern";
const NEW_TAG: &str = "upgraded";

pub struct NewRelease {
    chart: String,
    pub programs: PathBuf,
}

impl NewRelease {
    pub fn from_environment() -> Result<Self> {
        let variable = |name| env::var(name).with_context(|| format!("{name} is not set: run `make test-upgrade`"));
        Ok(Self { chart: variable("POSTERN_CHART")?, programs: variable("POSTERN_PROGRAMS")?.into() })
    }

    /// Gives every node the new image under a tag of its own. The old release's tag keeps the old image.
    pub fn load_image(&self) -> Result<()> {
        let folder = tempfile::tempdir()?;
        let archive = folder.path().join("postern.tar");
        cluster::run(Command::new(repository().join("image/archive.sh")).arg(&archive), "")?;
        let script = format!(
            "images() {{ ctr --namespace=k8s.io images \"$@\"; }}
             images tag {IMAGE}:dev {IMAGE}:old
             images import '{}'
             images tag {IMAGE}:dev {IMAGE}:{NEW_TAG}
             images tag --force {IMAGE}:old {IMAGE}:dev",
            archive.display()
        );
        NODES.into_iter().try_for_each(|node| on_host(node, &["sh", "-ec", &script]).map(drop))
    }

    /// Runs `helm upgrade`. Each daemon stays as it is until [`replace_daemon`] is called for its node.
    pub fn upgrade_all_but_the_daemons(&self) -> Result<()> {
        let old_pods =
            system_kubectl(&["get", "pods", "--selector=app.kubernetes.io/component!=node", "--output=name"])?;
        set_update_strategy("OnDelete")?;
        let tag = format!("--set=image.tag={NEW_TAG}");
        helm(&["upgrade", "postern", &self.chart, "--namespace", NAMESPACE, "--reuse-values", &tag])?;
        system_kubectl(&["rollout", "status", "--timeout=120s", "deployments"])?;
        system_kubectl(&[vec!["wait", "--for=delete", "--timeout=60s"], old_pods.lines().collect()].concat())?;
        let leader = eventually(Instance::leader)?;
        println!("The new operator {} leads the old daemons", leader.name);
        Ok(())
    }
}

fn set_update_strategy(strategy: &str) -> Result<()> {
    let patch = json!({"spec": {"updateStrategy": {"type": strategy}}}).to_string();
    system_kubectl(&["patch", "daemonsets", "postern-node", "postern-gateway", "--type=merge", "--patch", &patch])
        .map(drop)
}

pub fn resume_rolling_updates() -> Result<()> {
    set_update_strategy("RollingUpdate")
}

fn runs_the_new_image(daemon: &Instance) -> Result<bool> {
    let image = system_kubectl(&["get", "pod", &daemon.name, "--output=jsonpath={.spec.containers[0].image}"])?;
    Ok(image.ends_with(NEW_TAG))
}

/// Returns once the new daemon is ready.
pub fn replace_daemon(node: &str, once_the_old_has_gone: impl FnOnce() -> Result<()>) -> Result<()> {
    let old = Instance::daemon(node)?;
    ensure!(!runs_the_new_image(&old)?, "the daemon on {node} was replaced before its turn");
    system_kubectl(&["delete", "pod", &old.name, "--timeout=60s"])?;
    once_the_old_has_gone()?;
    let new = eventually(|| Instance::daemon(node))?;
    ensure!(runs_the_new_image(&new)?, "{node} has the old daemon again");
    println!("{node} has the new daemon");
    Ok(())
}
