//! A policy that is accepted, and most likely does not do what its author meant.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, program, repository};
use postern_e2e::{Object, Tenant, eventually};
use serde_json::{Value, json};

/// What `kubectl apply` would warn of.
fn warnings_at_apply(spec: Value) -> Result<String> {
    let manifest = Object::new("ForwardingPolicy", None, "doubtful").manifest(spec);
    let mut kubectl = program("kubectl");
    kubectl.args(["apply", "--server-side", "--dry-run=server", "--validate=false", "--filename=-"]);
    let mut child = kubectl.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    child.stdin.take().context("no standard input")?.write_all(manifest.to_string().as_bytes())?;
    let output = child.wait_with_output()?;
    let warnings = String::from_utf8(output.stderr)?;
    ensure!(output.status.success(), "it was refused: {warnings}");
    Ok(warnings)
}

#[test]
fn a_misspelt_principal_gets_the_same_advice_at_apply_and_in_the_status() -> Result<()> {
    let _turn = cluster::shared();
    let table = fs::read_to_string(repository().join("cli/tests/manifests/principals.txt"))?;
    let cases =
        table.lines().filter(|line| !line.starts_with('#')).map(|line| line.split_once(' ').unwrap_or((line, "")));
    let (wrong, right): (Vec<_>, Vec<_>) = cases.partition(|(_, advice)| !advice.is_empty());
    let denying = |cases: &[(&str, &str)]| {
        let principals: Vec<_> = cases.iter().map(|(principal, _)| principal).collect();
        json!({"default": "Allow", "rules": [{"action": "Deny", "principals": principals}]})
    };
    assert_eq!(warnings_at_apply(denying(&right))?, "");

    let tenant = Tenant::new("misspelt")?;
    let policy = tenant.govern("doubtful", denying(&[&wrong[..], &right].concat()))?;
    let in_status = policy.status()?["warnings"].take();
    assert_eq!(in_status.as_array().map(Vec::len), Some(wrong.len()), "{in_status}");
    for case @ (principal, advice) in wrong {
        let words = format!("{principal} matches no pod, user or peer: {advice}");
        for said in [warnings_at_apply(denying(&[case]))?, in_status.to_string()] {
            assert!(said.contains(&words), "{words:?} is not in {said:?}");
        }
    }
    Ok(())
}

#[test]
fn a_word_is_no_longer_doubted_once_it_is_a_tenants_scope() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("scoped")?;
    let rules = json!([{"action": "Deny", "principals": [tenant.name]}]);
    let policy = tenant.govern("doubtful", json!({"default": "Allow", "rules": rules}))?;
    let comes_to_warn = |expected: bool| {
        eventually(|| {
            let status = policy.status()?;
            ensure!(status["warnings"].is_array() == expected, "{status}");
            Ok(())
        })
    };
    comes_to_warn(true)?;
    let object = tenant.object();
    object.apply(json!({"scopes": [tenant.name]}))?;
    comes_to_warn(false)?;
    object.delete()?;
    comes_to_warn(true)
}

#[test]
fn a_default_deny_of_every_pod_is_warned_of_at_apply_and_a_policy_for_tunnels_is_not() -> Result<()> {
    let _turn = cluster::shared();
    for rules in [json!([]), json!([{"action": "Allow", "principals": ["relay:connect"]}])] {
        assert!(warnings_at_apply(json!({"default": "Deny", "rules": rules}))?.contains("GitOps controllers"));
    }
    let tunnels = json!([
        {"action": "Allow", "transports": ["Tcp"], "principals": ["alice"]},
        {"action": "Deny", "transports": ["Tcp", "Tls", "Iroh", "WebTransport"]},
    ]);
    for confined in [
        json!({"default": "Allow", "rules": tunnels}),
        json!({"default": "Deny", "rules": [{"action": "Allow", "target": {}}]}),
        json!({"default": "Deny", "appliesTo": ["tenant:acme"]}),
        json!({"default": "Deny", "rules": [{"action": "Allow", "principals": ["tenant:flux-system"]}]}),
    ] {
        assert_eq!(warnings_at_apply(confined)?, "");
    }
    Ok(())
}
