//! The manual, followed from its first page to its last.
//!
//! A manifest is applied. A command runs on a laptop with an administrator's credentials, and must succeed; a `console`
//! block must also print what it shows. A comment before a block changes that: `on HOST`, `on the laptop`,
//! `on the machine`, `left running`, or `saved as FILE`. `make` only says what it would do. The block `with Docker` is
//! left to `make test-quickstart`.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use postern_e2e::cluster::{self, Undo, host_command, kubectl, repository, text};
use postern_e2e::manual::{self, Block};
use postern_e2e::{Background, Server, Tenant, Visitor, eventually};
use serde_json::json;
use tempfile::TempDir;

use crate::LISTED;
use crate::disruptive::lifecycle::restore;
use crate::vpn::start_mariadb;

/// In an order in which each finds what it builds on.
const PAGES: [&str; 17] = [
    "README.md",
    "docs/lockdown.md",
    "docs/egress.md",
    "docs/forwarding.md",
    "docs/emergency.md",
    "docs/testing.md",
    "docs/private-addresses.md",
    "docs/vpn.md",
    "docs/cli.md",
    "docs/gitops.md",
    "docs/federation.md",
    "docs/transit.md",
    "docs/pod-namespaces.md",
    "docs/decision-service.md",
    "docs/monitoring.md",
    "docs/architecture.md",
    "CONTRIBUTING.md",
];
/// `Site` runs it, on a cluster that has no Postern yet.
const INSTALL: &str = "docs/install.md";
/// A `toml` block must be this file.
const REQUIRED_PLUGIN: &str = "e2e/cluster/config/required-plugin.toml";
/// Each line of an `nft` block must be in this file.
const RULES: &str = "node-daemon/tests/kernel/snapshots/allowlist.nft";

struct Reader {
    running: Vec<Background>,
    laptop: Visitor,
    home: TempDir,
}

impl Reader {
    fn new() -> Result<Self> {
        let home = TempDir::new()?;
        for folder in ["charts", "examples"] {
            symlink(repository().join(folder), home.path().join(folder))?;
        }
        symlink(cluster::state_dir(), home.path().join(".cluster"))?;
        let mut config = cluster::kubeconfig()?;
        let server = cluster::get(&["endpointslice", "kubernetes"])?["endpoints"][0]["addresses"][0].take();
        config["clusters"][0]["cluster"]["server"] = json!(format!("https://{}:6443", text(&server)?));
        fs::write(home.path().join("kubeconfig"), config.to_string())?;
        Ok(Self { running: Vec::new(), laptop: Visitor::new()?, home })
    }

    fn script(&self, commands: &str) -> String {
        let (home, root) = (self.home.path().display(), repository());
        format!(
            "set -euo pipefail; cd '{home}'; export HOME='{home}' XDG_CONFIG_HOME='{home}' KUBECONFIG='{home}/kubeconfig'
             sudo() {{ \"$@\" &>>sudo.log; }}; make() {{ command make --dry-run -C '{}' \"$@\"; }}\n{commands}",
            root.display()
        )
    }

    fn follow(&mut self, Block { note, language, text, .. }: &Block) -> Result<()> {
        let on = |host: &str, commands: &str| {
            cluster::run(&mut host_command(host, &["bash", "-c", &self.script(commands)]), "")
        };
        match (language.as_str(), note.split_once(' ').unwrap_or_default()) {
            ("yaml", ("saved", name)) => fs::write(self.home.path().join(name.trim_start_matches("as ")), text)?,
            ("yaml", _) => drop(cluster::run(cluster::program("kubectl").args(["apply", "--filename=-"]), text)?),
            ("sh", ("on", "the machine")) => {
                drop(cluster::run(Command::new("bash").args(["-c", &self.script(text)]), "")?)
            }
            // What it talks to may still be starting.
            ("sh", ("on", "the laptop")) => drop(eventually(|| on(&self.laptop.name, text))?),
            ("sh", ("on", host)) => drop(eventually(|| on(host, text))?),
            ("sh", ("left", "running")) => {
                let script = self.script(&format!("exec {text}"));
                self.running.push(Background::start(&self.laptop.name, &["bash", "-c", &script])?);
            }
            ("sh", ("", "")) => drop(on(&self.laptop.name, text)?),
            ("console", _) => {
                let (command, shown) = text.trim_start_matches("$ ").split_once('\n').context("no output")?;
                assert_eq!(on(&self.laptop.name, &format!("{command} || true"))?, shown);
            }
            ("json", _) => drop(serde_json::from_str::<serde_json::Value>(text)?),
            ("nft", _) => {
                let snapshot = fs::read_to_string(repository().join(RULES))?;
                let lines = BTreeSet::from_iter(snapshot.lines().map(str::trim));
                text.lines().try_for_each(|line| lines.get(line.trim()).map(drop).context(line.to_owned()))?;
            }
            ("toml", _) => assert_eq!(*text, fs::read_to_string(repository().join(REQUIRED_PLUGIN))?),
            ("mermaid", _) | ("sh", ("with", "Docker")) => {}
            _ => bail!("there is no way to run such a block"),
        }
        Ok(())
    }
}

/// A pod that connects again and again, so that there is something to record.
fn start_client(namespace: &str, server: SocketAddr) -> Result<()> {
    let (namespace, script) =
        (format!("--namespace={namespace}"), format!("while :; do probe connect {server}; sleep 1; done"));
    kubectl(&["wait", &namespace, "--for=create", "serviceaccount/default"])?;
    let flags = [
        "--image=postern-probe:dev",
        "--labels=app=web",
        r#"--overrides={"spec": {"terminationGracePeriodSeconds": 0}}"#,
    ];
    kubectl(&[&["run", &namespace, "web"], &flags[..], &["--command", "--", "sh", "-c", &script]].concat()).map(drop)
}

#[test]
fn every_manifest_of_the_manual_applies_and_every_command_succeeds() -> Result<()> {
    let _turn = cluster::exclusive();
    let docs = fs::read_dir(repository().join("docs"))?.map(|page| Ok(format!("docs/{}", page?.file_name().display())));
    for page in docs.collect::<Result<BTreeSet<_>>>()? {
        ensure!(
            PAGES.contains(&page.as_str()) || page == INSTALL || manual::blocks(&page)?.is_empty(),
            "{page} is not run"
        );
    }

    let headings = ["With Helm", "With kubectl", "Uninstall with kubectl"];
    assert!(manual::blocks(INSTALL)?.iter().all(|block| headings.contains(&block.heading.as_str())));

    Tenant::wait_until_none_is_left()?;
    let (crds, namespaces) =
        (cluster::integrations()?.join("crds"), ["acme", "globex", "initech", "argocd", "flux-system"]);
    let _objects = Undo(|| {
        kubectl(&["delete", "postern", "--all", "--all-namespaces"])?;
        kubectl(&["delete", "--wait=false", "--filename", &crds.to_string_lossy()])?;
        kubectl(&[&["delete", "namespaces", "--ignore-not-found", "--wait=false"], &namespaces[..]].concat()).map(drop)
    });
    let _release = restore();
    kubectl(&["apply", "--server-side", "--validate=false", "--filename", &crds.to_string_lossy()])?;
    namespaces.into_iter().try_for_each(|name| kubectl(&["create", "namespace", name]).map(drop))?;
    kubectl(&["create", "configmap", "argocd-cm", "--namespace=argocd"])?;
    let server = Server::outside()?;
    start_client("initech", server.at(LISTED)[0])?;
    let _database = start_mariadb(5000, "::".parse()?)?;

    let mut reader = Reader::new()?;
    for page in PAGES {
        for block in manual::blocks(page)? {
            reader.follow(&block).with_context(|| format!("{page}, under {:?}:\n{}", block.heading, block.text))?;
        }
        reader.running.clear();
    }
    Ok(())
}
