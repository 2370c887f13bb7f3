//! What is special about rules inside pods. The cluster must have `POD_NAMESPACES=true`, on a network that bypasses the node.

mod disruptive;
mod shared;

use anyhow::{Result, ensure};
use postern_e2e::{Pod, cluster};

const NODE: &str = "web-1";

/// Postern's tables in a pod on [`NODE`].
fn tables(pod: &Pod) -> Result<String> {
    ensure!(cluster::has_rules_in_pods(), "these tests need a cluster with POD_NAMESPACES=true");
    cluster::on_host(NODE, &["nsenter", "--net", "--target", &pod.pid()?, "nft", "list", "tables"])
}

fn has_no_tables(pod: &Pod) -> Result<()> {
    let found = tables(pod)?;
    ensure!(found.is_empty(), "the pod {} has {found}", pod.name);
    Ok(())
}
