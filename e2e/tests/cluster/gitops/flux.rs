//! Flux's kustomize-controller, with the example's Kustomization. `make test-flux` builds the controller and runs this.
//!
//! The test stands in for source-controller: it serves each commit as an archive, and says so in the source's status.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, kubectl, repository, run, state_dir};
use postern_e2e::{Background, Caller, Object, Server, Tenant, eventually, web};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::one_of_each;
use crate::{LISTED, UNLISTED};

fn in_flux(arguments: &[&str]) -> Result<String> {
    kubectl(&[&["--namespace=flux-system"], arguments].concat())
}

fn start_controller() -> Result<Background> {
    let find = "source scripts/common.sh; tools_dir flux";
    let folder = run(Command::new("bash").args(["-c", find]).current_dir(repository()), "")?;
    let mut controller = Command::new(Path::new(folder.trim()).join("kustomize-controller"));
    controller.args(["--metrics-addr=0", "--health-addr=127.0.0.1:0", "--requeue-dependency=1s"]);
    controller
        .env("KUBECONFIG", state_dir().join("kubeconfig"))
        .stderr(File::create(state_dir().join("logs/flux.log"))?);
    Background::on_the_machine(&mut controller)
}

/// Publishes a repository with these objects in `tenants/`.
fn commit(revision: &str, objects: &[Value], folder: &Path, server: SocketAddr) -> Result<()> {
    let documents: Vec<_> = objects.iter().map(Value::to_string).collect();
    for name in ["postern", "tenants"] {
        fs::create_dir_all(folder.join(name))?;
    }
    fs::write(folder.join("tenants/objects.yaml"), documents.join("\n---\n"))?;
    let pack = format!("tar -czf {revision}.tar.gz postern tenants && sha256sum {revision}.tar.gz");
    let sum = run(Command::new("sh").args(["-c", &pack]).current_dir(folder), "")?;
    let artifact = json!({
        "revision": revision, "path": revision, "url": format!("http://{server}/{revision}.tar.gz"),
        "digest": format!("sha256:{}", sum.split(' ').next().context("no checksum")?),
        "lastUpdateTime": jiff::Timestamp::now(),
    });
    let patch = json!({"status": {"artifact": artifact}}).to_string();
    in_flux(&["patch", "gitrepository/platform", "--subresource=status", "--type=merge", "--patch", &patch]).map(drop)
}

/// The message of the Kustomization's Ready condition, once that has this reason for this revision.
fn comes_to(revision: &str, reason: &str) -> Result<String> {
    eventually(|| {
        let status = cluster::get(&["kustomization/tenants", "--namespace=flux-system"])?["status"].take();
        let ready = Object::condition(&status, "Ready");
        let is_current = status["lastAttemptedRevision"] == revision
            && (reason != "ReconciliationSucceeded" || status["lastAppliedRevision"] == revision);
        ensure!(is_current && ready["reason"] == reason, "{status}");
        Ok(ready["message"].to_string())
    })
}

#[test]
fn flux_is_ready_once_the_objects_are_in_force_fails_on_a_stalled_one_and_prunes() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, rival, server) = (Tenant::new("flux")?, Tenant::new("flux-rival")?, Server::outside()?);
    let crds = cluster::integrations()?.join("flux-crds");
    kubectl(&["apply", "--server-side", "--filename", &crds.to_string_lossy()])?;
    kubectl(&["wait", "--for=condition=Established", "--filename", &crds.to_string_lossy()])?;
    kubectl(&["create", "namespace", "flux-system"])?;
    kubectl(&["apply", "--filename", &repository().join("examples/flux/sync.yaml").to_string_lossy()])?;
    let folder = TempDir::new()?;
    let served = folder.path().to_owned();
    let artifacts = web::serve(move |_, path| fs::read(served.join(path.trim_start_matches('/'))).ok())?;
    let _controller = start_controller()?;
    let user = Caller::on_host("web-1", tenant.uid)?;
    user.reaches(server.at(UNLISTED))?;

    let objects = one_of_each(&tenant);
    let mut manifests: Vec<_> = objects.iter().map(|(object, spec)| object.manifest(spec.clone())).collect();
    commit("first", &manifests, folder.path(), artifacts)?;
    comes_to("first", "ReconciliationSucceeded")?;
    user.is_refused(server.at(UNLISTED))?;
    user.reaches(server.at(LISTED))?;

    let latecomer = rival.object();
    manifests.push(latecomer.manifest(json!({"uid": tenant.uid})));
    commit("second", &manifests, folder.path(), artifacts)?;
    let message = comes_to("second", "HealthCheckFailed")?;
    assert!(message.contains("stalled") && message.contains(&format!("Tenant/{}", rival.name)), "{message}");

    commit("third", &manifests[..1], folder.path(), artifacts)?;
    comes_to("third", "ReconciliationSucceeded")?;
    user.comes_to_reach(server.at(UNLISTED))
}
