//! The decision service as the chart installs it.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, kubectl};
use postern_e2e::postern::{NAMESPACE, metric, system_kubectl};
use postern_e2e::{Tenant, eventually};
use serde_json::{Value, json};

use super::curl::Curl;
use super::site::{copy_decision_service, decision_pod};
use super::{grant, replicas, skill_x};

#[test]
fn it_can_list_and_watch_four_kinds_and_read_no_secret() -> Result<()> {
    let _turn = cluster::shared();
    let may = |account: &str| {
        let user = format!("--as=system:serviceaccount:{NAMESPACE}:{account}");
        let table = system_kubectl(&["auth", "can-i", "--list", "--no-headers", &user])?;
        anyhow::Ok(table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect::<Vec<_>>())
    };
    let (mut own, anyones) = (may("postern-authz")?, may("nobody")?);
    own.retain(|line| !anyones.contains(line));
    let kinds = ["federationgrants", "forwardingpolicies", "networkbridges", "rosters"];
    assert_eq!(own, kinds.map(|kind| format!("{kind}.postern.dev [] [] [list watch]")));
    Ok(())
}

#[test]
fn a_denial_is_counted_and_logged_as_json_without_the_token() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("logged")?;
    let (_, token) = grant(&tenant, "skills", json!({}))?;
    let (pod, replica) = replicas()?.swap_remove(0);
    Curl::forwarded(replica, &token, &skill_x(&tenant)).comes_to_get("200")?;
    Curl::forwarded(replica, &token, &format!("{}/admin", skill_x(&tenant))).gets("403 forbidden_scope")?;

    let metrics = Curl::new(&format!("http://{}:8080/metrics", replica.ip())).gets("200")?.body;
    assert!(metric(&metrics, "postern_authz_decisions_total", &[("outcome", "forbidden_scope")]) >= 1.0, "{metrics}");
    eventually(|| {
        let log = system_kubectl(&["logs", &pod])?;
        assert!(!log.contains(&token), "the token is in the log");
        let lines = log.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
        let is_it =
            |line: &Value| line["grant"] == format!("{}/skills", tenant.name) && line["code"] == "forbidden_scope";
        ensure!(lines.iter().any(is_it), "{log}");
        Ok(())
    })
}

#[test]
fn a_replica_serves_only_once_it_has_synced_and_then_follows_its_config_map() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("syncing")?;
    let (_, token) = grant(&tenant, "skills", json!({}))?;
    let let_it_watch = copy_decision_service(&tenant, &[])?;
    let (pod, replica) = decision_pod(&tenant)?;
    let ready = Curl::new(&format!("http://{}:8080/readyz", replica.ip()));
    let request = Curl::forwarded(replica, &token, &skill_x(&tenant));

    eventually(|| {
        ensure!(tenant.kubectl(&["logs", &pod])?.contains("watch failed"), "it has not tried to list yet");
        Ok(())
    })?;
    ready.gets("503")?;
    assert!(request.send().is_err());
    cluster::apply(&let_it_watch)?;
    ready.comes_to_get("200")?;
    request.gets("200")?;

    let settings = json!({"data": {"settings.yaml": "ipAllowlist: [203.0.113.0/24]"}}).to_string();
    tenant.kubectl(&["patch", "configmap", "postern-authz", "--patch", &settings])?;
    // Any change of the pod makes the kubelet look at its volumes, which it otherwise does once a minute.
    eventually(|| {
        tenant.kubectl(&["annotate", "pod", &pod, "--overwrite", &format!("touched={}", jiff::Timestamp::now())])?;
        request.gets("403 forbidden_ip")
    })?;
    assert_eq!(kubectl(&["get", "pod", &pod, "-n", &tenant.name, "-o=jsonpath={..restartCount}"])?, "0");
    Ok(())
}
