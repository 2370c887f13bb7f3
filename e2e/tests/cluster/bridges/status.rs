//! What bridges and grants report.

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use postern_e2e::cluster::{self, text};
use postern_e2e::{Object, Tenant, eventually};
use serde_json::{Value, json};

use super::{Partner, grant};
use crate::private::apply_page;
use crate::vpn::{secret, service};

fn message(status: &Value) -> Result<&str> {
    text(&Object::condition(status, "Ready")["message"])
}

#[test]
fn ranges_of_the_cluster_or_of_an_older_bridge_are_a_conflict_that_disturbs_nobody() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("overlap")?;
    let (_pod, _server, api) = service(&tenant, "api", "web-1")?;
    let older = Partner::connected(&tenant, json!({"ingress": [{"namespace": tenant.name, "service": "api"}]}))?;
    older.comes_to_reach(api)?;
    eventually(|| text(&older.bridge.status()?["lastHandshakeTime"]).map(drop))?;

    let younger = Partner::new(&tenant)?;
    let mut spec = younger.spec("Active", json!({}));
    let taken = older.addresses(1)[0].to_string();
    // On a cloud the Nodes do not tell their pods' ranges.
    let of_pods = if cluster::is_cloud()? { None } else { Some("10.244.0.0/20") };
    for range in
        of_pods.into_iter().chain(["10.96.0.0/12", "172.30.0.0/24", "fd00:6d16:101::/48", "10.250.0.0/24", &taken])
    {
        spec["tunnel"]["remoteCidrs"] = json!([range]);
        younger.bridge.apply(spec.clone())?;
        eventually(|| {
            let status = younger.bridge.wait_until_not_ready("Conflict")?;
            ensure!(message(&status)?.contains(range), "{status}");
            Ok(())
        })?;
        older.reaches(api)?;
    }
    assert!(message(&younger.bridge.status()?)?.contains(&older.bridge.name));
    older.move_to("Revoked")?;
    younger.bridge.wait_until_ready()
}

#[test]
fn the_documented_grant_gets_a_token_an_expiry_and_findings_and_follows_its_bridge() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("findings")?;
    let _service = service(&tenant, "api", "web-1")?;
    let (bridge, grant) =
        (Object::new("NetworkBridge", None, &format!("{}-partner", tenant.name)), grant(&tenant, "api"));
    apply_page("federation.md", &tenant)?;
    bridge.wait_until_ready()?;
    grant.wait_until_ready()?;
    grant.becomes("Active")?;

    let object = grant.get()?;
    let time = |value: &Value| anyhow::Ok(text(value)?.parse::<Timestamp>()?);
    let lifetime =
        time(&object["status"]["expiresAt"])?.duration_since(time(&object["metadata"]["creationTimestamp"])?);
    assert_eq!(lifetime, SignedDuration::from_hours(30 * 24));
    let token = || secret(&tenant.name, text(&object["status"]["tokenSecret"])?, "token");
    let first = token()?;
    assert!(first.starts_with("fg-") && first.len() > 40 && !object.to_string().contains(&first));

    let findings = || {
        grant.wait_until_ready()?;
        let findings = grant.status()?["findings"].as_array().cloned().unwrap_or_default();
        anyhow::Ok(Value::from_iter(findings.iter().map(|finding| finding["code"].clone())))
    };
    assert_eq!(findings()?, json!([]));
    grant.patch(json!({"permissionScopes": ["admin"], "sourceCidrs": null, "sdwanNetworkIds": null}))?;
    assert_eq!(findings()?, json!(["grant_unrestricted_scope"]));
    let soon = Timestamp::now() + SignedDuration::from_hours(24);
    grant.patch(json!({"permissionScopes": ["read"], "expiresAt": format!("{soon:.0}")}))?;
    assert_eq!(findings()?, json!(["grant_expiring"]));

    bridge.patch(json!({"state": "Suspended"}))?;
    grant.becomes("NoActiveBridge")?;
    bridge.becomes("Suspended")?;
    bridge.wait_until_ready()?;
    let status = bridge.status()?;
    assert!(time(&status["activeTime"])? <= time(&status["suspendedTime"])? && status["revokedTime"].is_null());

    grant.delete()?;
    apply_page("federation.md", &tenant)?;
    grant.wait_until_ready()?;
    assert!(token()? != first, "a new grant of the same name has the old token");
    Ok(())
}
