//! A node before Postern enforces on it, and after Postern has left.

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, Undo, kubectl, on_host};
use postern_e2e::postern::{self, Instance, NAMESPACE};
use postern_e2e::protocol::Style;
use postern_e2e::{Object, Tenant, eventually};
use serde_json::json;

use super::Restricted;
use super::lifecycle::{install, restore};
use super::nodes::spare_node;
use super::untimed::neighbours::ForeignRoutes;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// Postern's tables, devices, addresses, routes and files on a node.
fn traces(node: &str) -> Result<Vec<String>> {
    let script =
        "nft list tables; ip -brief address; ip route; ip -6 route; find /run/postern /var/lib/postern -type f";
    let marks = [
        "postern",
        "tenant",
        "wg_forward",
        "federation",
        "wg0",
        "fed0",
        "transit0",
        "fe80::fd01:",
        "fd00:6d16:",
        "proto 21",
    ];
    let all = on_host(node, &["sh", "-c", script])?;
    let is_ours = |line: &&str| marks.iter().any(|mark| line.contains(mark)) && !ForeignRoutes::include(line);
    Ok(all.lines().filter(is_ours).map(str::to_owned).collect())
}

#[test]
fn without_the_lock_a_deleted_table_is_back_within_a_second_and_is_counted() -> Result<()> {
    const NODE: &str = "web-1";
    let _turn = cluster::exclusive();
    let _restore = restore();
    install(&postern::chart(), &["--set=node.lockTables=false"])?;
    let scene = Restricted::new("unlocked", NODE)?;
    let clock = scene.user.flows(Style::Steady, scene.allowed.at(LISTED))?;
    let repairs = || {
        anyhow::Ok(postern::metric(&Instance::daemon(NODE)?.http_get("/metrics")?, "postern_node_repairs_total", &[]))
    };
    let before = repairs()?;

    on_host(NODE, &["nft", "delete", "table", "inet", "tenant_egress"])?;
    clock[0].carries_on_for(Duration::from_secs(1))?;
    scene.callers().iter().try_for_each(|caller| caller.is_refused(scene.forbidden.at(UNLISTED)))?;
    assert_eq!(repairs()?, before + 1.0);
    Ok(())
}

mod patient {
    use super::*;

    #[test]
    fn uninstalling_retracts_every_ready_cleans_the_nodes_names_a_lost_one_keeps_objects_and_can_be_undone()
    -> Result<()> {
        let _turn = cluster::exclusive();
        let lost = spare_node()?;
        let (scene, leaving) = (Restricted::new("uninstall", "cache-1")?, Tenant::new("leaving")?);
        leaving.allow("listed", json!({"cidrs": LISTED}))?;
        scene.callers().iter().try_for_each(|caller| caller.is_refused(scene.forbidden.at(UNLISTED)))?;
        NODES.into_iter().try_for_each(|node| traces(node).map(|found| assert!(!found.is_empty(), "{node}")))?;

        let foreign = [ForeignRoutes::add("cache-1")?, ForeignRoutes::add(lost)?];
        let (reinstall, daemon) = (restore(), Instance::daemon(lost)?);
        let kubelet = cluster::stop_service(lost, "kubelet")?;
        daemon.signal("SIGKILL")?;
        kubectl(&["wait", "node", lost, "--for=condition=Ready=Unknown", "--timeout=90s"])?;
        let uninstall = ["uninstall", "postern", "--namespace", NAMESPACE, "--wait", "--timeout=120s"];
        let output = cluster::program("helm").args(uninstall).output()?;
        let said = String::from_utf8([output.stdout, output.stderr].concat())?;
        let skipped = Vec::from_iter(said.lines().filter(|line| line.contains("postern-node cleanup")));
        assert!(output.status.success() && skipped.len() == 1 && skipped[0].contains(lost), "{said}");
        for object in [&scene.rule, &scene.object] {
            let status = object.status()?;
            let ready = Object::condition(&status, "Ready");
            assert!(ready["status"] == "False" && ready["reason"] == "NotEnforced", "{status}");
        }
        assert!(!traces(lost)?.is_empty());
        on_host(lost, &["postern-node", "cleanup"])?;
        NODES.into_iter().try_for_each(|node| traces(node).map(|found| assert_eq!(found, [""; 0], "{node}")))?;
        scene.callers().iter().try_for_each(|caller| caller.reaches(scene.forbidden.at(UNLISTED)))?;
        foreign.iter().try_for_each(ForeignRoutes::are_untouched)?;
        drop(kubelet);
        postern::system_kubectl(&["wait", "pods", "--all", "--for=delete", "--timeout=60s"])?;
        assert_eq!(scene.rule.get()?["spec"], json!({"cidrs": LISTED}));
        assert_eq!(scene.object.get()?["spec"]["uid"], scene.tenant.uid);
        kubectl(&["delete", "namespace", &leaving.name, "--timeout=60s"])?;

        drop(reinstall);
        scene.rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
        scene.pod.reaches(scene.allowed.at(ALSO_LISTED))?;
        scene.pod.is_refused([scene.allowed.at(LISTED), scene.allowed.at(UNLISTED)].concat())
    }
}

mod untimed {
    use super::*;

    #[test]
    fn the_start_up_taint_stays_until_the_node_enforces_and_other_taints_stay_for_good() -> Result<()> {
        const NODE: &str = "db-1";
        let _turn = cluster::exclusive();
        let taints = || kubectl(&["get", "node", NODE, "--output=jsonpath={.spec.taints[*].key}"]);
        let scene = Restricted::new("taint", NODE)?;
        let no_daemons = postern::remove_daemons()?;
        let _untaint = Undo(|| kubectl(&["taint", "node", NODE, "example.com/other-"]).map(drop));
        kubectl(&["taint", "node", NODE, "postern.dev/unenforced:NoSchedule", "example.com/other:PreferNoSchedule"])?;
        scene.user.flows(Style::Steady, scene.allowed.at(LISTED))?[0].carries_on_for(Duration::from_secs(1))?;
        assert!(taints()?.contains("postern.dev/unenforced"));

        drop(no_daemons);
        eventually(|| {
            let taints = taints()?;
            ensure!(taints == "example.com/other", "{taints}");
            Ok(())
        })
    }
}
