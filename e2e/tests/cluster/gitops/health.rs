//! Argo CD's health checks, in Lua 5.1 as Argo CD runs them, on objects as the operator has written them.

use std::process::Command;

use anyhow::Result;
use postern_e2e::Tenant;
use postern_e2e::cluster::{self, repository, text};
use serde_json::{Value, json};

use super::one_of_each;

/// A value as Lua writes it.
fn lua(value: &Value) -> String {
    let table = |entries: Vec<String>| format!("{{{}}}", entries.join(","));
    match value {
        Value::Null => "nil".into(),
        Value::Array(items) => table(items.iter().map(lua).collect()),
        Value::Object(fields) => {
            table(fields.iter().map(|(name, it)| format!("[{}]={}", json!(name), lua(it))).collect())
        }
        scalar => scalar.to_string(),
    }
}

/// `STATUS: MESSAGE`. Like Argo CD, it gives the script none of Lua's libraries.
fn health(scripts: &Value, object: &Value) -> Result<String> {
    let script = text(&scripts[format!("resource.customizations.health.postern.dev_{}", text(&object["kind"])?)])?;
    let program = format!(
        "local check = setfenv(assert(loadstring({})), {{obj = {}, ipairs = ipairs, pairs = pairs}})
         local result = check()
         io.write(result.status, ': ', result.message)",
        json!(script),
        lua(object),
    );
    cluster::run(Command::new("lua5.1").arg("-"), &program)
}

#[test]
fn every_kind_is_progressing_until_it_is_in_force_healthy_then_and_degraded_when_it_is_stalled() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, patch) = (Tenant::new("health")?, repository().join("examples/argocd/health.yaml"));
    tenant.kubectl(&["create", "configmap", "argocd-cm"])?;
    let patched = tenant.kubectl(&[
        "patch",
        "configmap",
        "argocd-cm",
        "--output=json",
        "--patch-file",
        &patch.to_string_lossy(),
    ])?;
    let scripts = serde_json::from_str::<Value>(&patched)?["data"].take();
    let is = |object: &Value, expected: &str| {
        health(&scripts, object).map(|found| assert!(found.starts_with(expected), "{found}, for {object}"))
    };

    let objects = one_of_each(&tenant);
    for (object, spec) in &objects {
        let mut create = cluster::program("kubectl");
        create.args(["create", "--validate=false", "--output=json", "--filename=-"]);
        is(
            &serde_json::from_str(&cluster::run(&mut create, &object.manifest(spec.clone()).to_string())?)?,
            "Progressing",
        )?;
        object.wait_until_ready()?;
        is(&object.get()?, "Healthy: Applied: in force on")?;
    }

    let [(owner, _), (rule, _), _, (peer, _), (bridge, _), _] = &objects;
    // The answer to a write has the new generation, and the status of the old one.
    let changed = rule.kubectl("patch", &["--type=merge", "--output=json", r#"--patch={"spec": {"cidr": "::/0"}}"#])?;
    is(&serde_json::from_str(&changed)?, "Progressing")?;
    bridge.patch(json!({"state": "Suspended"}))?;
    bridge.wait_until_ready()?;
    is(&bridge.get()?, "Healthy")?;
    owner.patch(json!({"subscriptions": [], "services": [{"name": "mysql", "node": "absent", "port": 1}]}))?;
    for (object, reason) in [(peer, "NotEntitled"), (owner, "NotEnforced")] {
        object.wait_until_not_ready(reason)?;
        is(&object.get()?, &format!("Degraded: {reason}"))?;
    }
    Ok(())
}
