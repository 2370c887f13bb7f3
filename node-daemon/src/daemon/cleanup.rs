//! Removes all that Postern has made on a node.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, bail};
use postern_crds::internal::Fabric;
use postern_policy::private::AddressPlan;

use crate::network::Network;
use crate::place::Netns;
use crate::rules::applied::{AppliedState, NodeState};
use crate::rules::nft::Nftables;
use crate::settings::Folders;

/// The tunnels and routes go before the rules that filter them.
pub fn clean_up(kernel: &mut Nftables, network: &mut Network, folders: &Folders) -> anyhow::Result<()> {
    if let Some(table) = kernel.foreign_table().context("listing tables")? {
        bail!("another process owns table {table}: stop the daemon first");
    }
    network.sync(&without_a_role()?, true).into_values().collect::<anyhow::Result<()>>()?;
    for file in folders.files().chain([folders.names()]) {
        match if file.is_dir() { fs::remove_dir_all(&file) } else { fs::remove_file(&file) } {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error).context(file.display().to_string());
            }
            _ => {}
        }
    }
    let in_pods = folders.pod_namespaces.iter().try_for_each(|folder| clean_up_pods(kernel, folder));
    kernel.clear()?;
    in_pods
}

/// Goes by the runtime's folder of namespaces, which needs no runtime. One pod's failure spares no other.
fn clean_up_pods(kernel: &Nftables, folder: &Path) -> anyhow::Result<()> {
    let clear = |path: &Path| {
        let netns = Netns::open(path)?;
        if Nftables::has_rules_in(&netns)? {
            kernel.open_in(&netns)?.clear().map_err(io::Error::other)?;
        }
        io::Result::Ok(())
    };
    let mut outcome = Ok(());
    for file in fs::read_dir(folder).with_context(|| folder.display().to_string())?.flatten() {
        match clear(&file.path()) {
            // The pod has just gone, or its namespace is not mounted on the file.
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidInput) => {}
            cleared => outcome = outcome.and(cleared.with_context(|| file.path().display().to_string())),
        }
    }
    outcome
}

/// A node that is in no cluster's list, and that may have a transit address left on any link.
fn without_a_role() -> anyhow::Result<AppliedState> {
    let mut node = NodeState { fabric: Some(Arc::new(Fabric::default())), ..NodeState::default() };
    node.cluster.private = Some(AddressPlan::default());
    node.uplinks = nix::net::if_::if_nameindex().context("listing links")?.iter().map(|link| link.index()).collect();
    let mut applied = AppliedState::default();
    applied.node = Arc::new(node);
    Ok(applied)
}
