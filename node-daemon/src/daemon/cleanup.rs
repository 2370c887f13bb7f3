//! Removes all that Postern has made on a node.

use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, bail};
use postern_crds::internal::Fabric;
use postern_policy::private::AddressPlan;

use crate::network::Network;
use crate::rules::applied::{AppliedState, NodeState};
use crate::rules::nft::{Changes, Nftables};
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
    let removal = kernel.against_present(Changes::default())?;
    Ok(kernel.commit(&removal)?)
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
