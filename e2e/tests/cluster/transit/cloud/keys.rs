//! Each node's key for the tunnel between nodes.

use anyhow::Result;
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{self, NODES, kubectl, on_host, text};
use postern_e2e::postern::Instance;
use serde_json::json;

use crate::private::Estate;

#[test]
fn a_node_keeps_its_key_to_itself_and_through_a_restart_and_can_publish_none_for_another() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("keys")?;
    let public_key = |node: &str| {
        anyhow::Ok(text(&cluster::get(&["nodereport", node])?["spec"]["transit"]["publicKey"])?.to_owned())
    };
    let all = kubectl(&[
        "get",
        "nodereports,rosters.postern.dev,plans.postern.dev,events",
        "--all-namespaces",
        "--output=json",
    ])?;
    for node in NODES {
        assert!(all.contains(&public_key(node)?));
        assert_eq!(on_host(node, &["stat", "--format=%a", "/var/lib/postern/transit.key"])?, "600\n");
        let secret = on_host(node, &["cat", "/var/lib/postern/transit.key"])?;
        assert!(
            !all.contains(&secret) && !Instance::daemon(node)?.log()?.contains(&secret),
            "{node}'s key has left it"
        );
    }

    let (before, daemon) = (public_key("db-1")?, Instance::daemon("db-1")?);
    daemon.signal("SIGKILL")?;
    daemon.wait_for_restart()?;
    estate.user("web-1")?.comes_to_reach([estate.database])?;
    assert_eq!(public_key("db-1")?, before);

    let api = Api::connect()?;
    let publish_for = |node: &str| {
        let spec = json!({"transit": {"publicKey": before}});
        let report = json!({"apiVersion": "postern.dev/v1alpha1", "kind": "NodeReport", "metadata": {"name": node}, "spec": spec});
        let as_daemon =
            Call::patch(&report).with_header("impersonate-user", "system:serviceaccount:postern-system:postern-node");
        api.send(as_daemon.with_header("impersonate-extra-authentication.kubernetes.io%2fnode-name", "db-1"))
    };
    publish_for("db-1")?;
    let error = publish_for("web-1").expect_err("db-1 has published a key for web-1");
    assert!(format!("{error:#}").contains("only the daemon on a node may write"), "{error:#}");
    Ok(())
}
