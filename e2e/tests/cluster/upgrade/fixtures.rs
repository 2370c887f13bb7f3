//! Copies of what the installed release has written, for tests that need no cluster. `fixtures/` holds them.

use std::fs;
use std::path::Path;

use anyhow::Result;
use postern_e2e::cluster::{self, on_host};

use super::clients::PROFILES;
use super::scene::Scene;

const KINDS: [&str; 7] =
    ["plans", "rosters", "allocations", "nodereports", "wireguardpeers", "networkbridges", "federationgrants"];

pub fn capture(scene: &Scene, folder: &Path) -> Result<()> {
    for node in ["web-1", "gateway-1"] {
        copy(node, "/var/lib/postern/applied.json /run/postern/*.jsonl", &folder.join("nodes").join(node))?;
    }
    copy(&scene.proxy.host.name, &format!("{PROFILES}/*.json {PROFILES}/active"), &folder.join("profiles"))?;

    let objects = folder.join("objects");
    fs::create_dir_all(&objects)?;
    let save = |name: &str, query: &[&str]| {
        let items = cluster::list(&[query, &["--all-namespaces"]].concat())?;
        anyhow::Ok(fs::write(objects.join(format!("{name}.json")), serde_json::to_string_pretty(&items)? + "\n")?)
    };
    KINDS.into_iter().try_for_each(|kind| save(kind, &[&format!("{kind}.postern.dev")]))?;
    save("secrets", &["secrets", "--field-selector=type!=helm.sh/release.v1"])
}

/// `files` are patterns for the host's shell.
fn copy(host: &str, files: &str, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    for file in on_host(host, &["sh", "-c", &format!("ls {files}")])?.lines() {
        let name = Path::new(file).file_name().unwrap_or_default();
        fs::write(folder.join(name), on_host(host, &["cat", file])?)?;
    }
    Ok(())
}
