//! Each node's key for the tunnel between nodes.

use anyhow::Result;
use postern_e2e::cluster::{self, NODES, kubectl, on_host, text};
use postern_e2e::postern::Instance;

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

    let publish_for = |node: &str| {
        let patch = format!(r#"--patch={{"spec": {{"transit": {{"publicKey": "{before}"}}}}}}"#);
        let who = [
            "--as=system:serviceaccount:postern-system:postern-node",
            "--as-user-extra=authentication.kubernetes.io/node-name=db-1",
        ];
        let path = format!("nodereports.postern.dev/{node}");
        kubectl(&[&["patch", &path, "--type=merge", "--dry-run=server", &patch], &who[..]].concat())
    };
    publish_for("db-1")?;
    let error = publish_for("web-1").expect_err("db-1 has published a key for web-1");
    assert!(error.to_string().contains("only the daemon on a node may write"), "{error}");
    Ok(())
}
