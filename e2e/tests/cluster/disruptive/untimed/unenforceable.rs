//! A node or a pod that comes to have a path which Postern's rules do not see.

use anyhow::{Result, ensure};
use postern_e2e::Tenant;
use postern_e2e::cluster::{self, Undo, shell};
use serde_json::json;

use crate::disruptive::Restricted;
use crate::{LISTED, UNLISTED};

#[test]
fn a_node_with_ipvs_enforces_nothing_and_says_so() -> Result<()> {
    const NODE: &str = "web-1";
    let _turn = cluster::exclusive();
    let scene = Restricted::new("ipvs", NODE)?;
    scene.is_enforced()?;

    // kube-proxy makes a dummy device of this name. Not every kernel has those, and an empty bridge is as inert.
    shell(NODE, "ip link add kube-ipvs0 type bridge")?;
    let ipvs = Undo(|| shell(NODE, "ip link del kube-ipvs0").map(drop));
    let message = scene.rule.wait_until_not_enforced_on(NODE)?;
    ensure!(message.to_lowercase().contains("ipvs"), "the cause is not named in {message:?}");
    scene.comes_to_be_open()?;

    drop(ipvs);
    scene.rule.wait_until_ready()?;
    scene.object.wait_until_ready()?;
    scene.is_enforced()
}

#[test]
fn a_macvlan_in_a_restricted_pod_takes_ready_from_that_tenant_alone() -> Result<()> {
    const NODE: &str = "db-1";
    let _turn = cluster::exclusive();
    let (scene, other) = (Restricted::new("macvlan", NODE)?, Tenant::new("no-macvlan")?);
    let others_pod = other.pod("web", NODE)?;
    others_pod.comes_to_reach(scene.forbidden.at(UNLISTED))?;
    let others_rule = other.allow("listed", json!({"cidrs": LISTED}))?;
    scene.is_enforced()?;

    // This is what Multus does, with an address that no host of the cluster has.
    let pid = scene.pod.pid()?;
    let in_pod = |script: &str| shell(NODE, &format!("nsenter --target {pid} --net sh -ec '{script}'"));
    shell(NODE, &format!("ip link add link eth0 name net1 netns {pid} type macvlan mode bridge"))?;
    in_pod("ip link set net1 up; ip address add 172.30.0.99/32 dev net1")?;
    in_pod(&format!("ip route add {} via 172.30.0.1 dev net1 onlink", UNLISTED[0]))?;
    scene.pod.comes_to_reach([scene.forbidden.at(UNLISTED)[0]])?;
    scene.rule.wait_until_not_enforced_on(NODE)?;
    others_rule.wait_until_ready()?;
    others_pod.is_refused(scene.forbidden.at(UNLISTED))?;

    in_pod("ip link del net1")?;
    scene.rule.wait_until_ready()?;
    scene.is_enforced()
}
