//! Upgrading the release.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, helm};
use postern_e2e::eventually;
use postern_e2e::postern::{self, NAMESPACE};
use serde_json::json;

use super::Restricted;
use crate::LISTED;

/// Installs or upgrades the release with the local cluster's values, and waits until it runs.
pub fn install(chart: &Path, flags: &[&str]) -> Result<()> {
    start_installing(chart, flags)?;
    postern::wait_until_running()
}

pub fn start_installing(chart: &Path, flags: &[&str]) -> Result<()> {
    let values = cluster::repository().join("e2e/cluster/config/values.yaml");
    let (chart, values) = (chart.to_string_lossy(), values.to_string_lossy());
    let release = ["upgrade", "--install", "postern", &chart, "--namespace", NAMESPACE];
    helm(&[&release[..], &["--values", &values, "--force-conflicts"], flags].concat()).map(drop)
}

pub fn restore() -> Undo<impl FnMut() -> Result<()>> {
    Undo(|| install(&postern::chart(), &[]))
}

#[test]
fn an_upgrade_brings_a_new_crd_field_and_disturbs_no_traffic() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Restricted::new("upgrade", "web-1")?;
    let traffic = scene.start_traffic()?;
    let newer = scene.tenant.rule("newer").manifest(json!({"cidrs": LISTED, "ticket": "NET-1"}));
    let try_newer = || cluster::apply_with(&["--dry-run=server"], &newer);
    ensure!(try_newer().is_err_and(|error| error.to_string().contains("ticket")), "the field is known already");

    let folder = tempfile::tempdir()?;
    cluster::run(Command::new("cp").arg("-r").arg(postern::chart()).arg(folder.path().join("postern")), "")?;
    let crds = folder.path().join("postern/generated/crds.yaml");
    let with_ticket = |line: &str| match line.strip_suffix("cidr:") {
        Some(indent) if indent.trim().is_empty() => format!("{indent}ticket: {{type: string}}\n{line}\n"),
        _ => format!("{line}\n"),
    };
    fs::write(&crds, fs::read_to_string(&crds)?.lines().map(with_ticket).collect::<String>())?;

    let _restore = restore();
    install(&folder.path().join("postern"), &[])?;
    eventually(try_newer)?;
    traffic.was_undisturbed()
}
