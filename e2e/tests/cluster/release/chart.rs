//! The chart as GitOps tools use it.

use anyhow::Result;
use postern_e2e::Tenant;
use postern_e2e::cluster::{self, helm};
use postern_e2e::postern::NAMESPACE;
use serde_json::json;

use crate::LISTED;

fn template(flags: &[&str]) -> Result<String> {
    let chart = cluster::repository().join("charts/postern");
    helm(&[&["template", "postern", &chart.to_string_lossy(), "--namespace", NAMESPACE], flags].concat())
}

#[test]
fn the_chart_renders_the_same_twice() -> Result<()> {
    let first = template(&[])?;
    assert!(first.contains("kind: CustomResourceDefinition") && first.contains("kind: DaemonSet"));
    assert!(first == template(&[])?, "two renderings differ");
    Ok(())
}

#[test]
fn the_chart_refuses_a_misspelt_or_mistyped_value() -> Result<()> {
    template(&["--set=holdUnclassifiedPods=false"])?;
    for (value, named) in
        [("holdUnclasifiedPods=false", "holdUnclasifiedPods"), ("dns.graceSeconds=soon", "graceSeconds")]
    {
        let error = template(&["--set", value]).err().map(|error| error.to_string()).unwrap_or_default();
        let (_, cause) = error.split_once("schema").unwrap_or_default();
        assert!(cause.contains(named), "{value} gave {error:?}");
    }
    Ok(())
}

#[test]
fn applying_the_installed_manifests_again_changes_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let manifests = helm(&["get", "manifest", "postern", "--namespace", NAMESPACE])?;
    // Helm owns the fields, and GitOps tools take them over in the same way.
    let diff = ["diff", "--server-side", "--force-conflicts", "--namespace", NAMESPACE, "--filename=-"];
    assert_eq!(cluster::run(cluster::program("kubectl").args(diff), &manifests)?, "");
    Ok(())
}

#[test]
fn applying_a_rule_again_changes_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("again")?;
    let spec = json!({"cidr": "2001:DB8::1", "cidrs": LISTED, "hosts": ["API.Example.com."], "ports": [{"port": 443}]});
    let rule = tenant.allow("listed", spec.clone())?;
    let before = rule.get()?;

    rule.apply(spec.clone())?;
    let after = rule.get()?;
    assert_eq!(after["spec"], spec);
    assert_eq!(after["metadata"]["generation"], before["metadata"]["generation"]);
    Ok(())
}

#[test]
fn no_container_is_privileged_or_keeps_the_default_capabilities() -> Result<()> {
    let _turn = cluster::shared();
    let pods = cluster::list(&["pods", "--namespace", NAMESPACE])?;
    let containers: Vec<_> = pods.iter().filter_map(|pod| pod["spec"]["containers"].as_array()).flatten().collect();
    assert!(containers.len() >= 6, "two operators and four daemons should run");
    for context in containers.iter().map(|container| &container["securityContext"]) {
        assert_ne!(context["privileged"], true, "{context}");
        assert_eq!(context["capabilities"]["drop"], json!(["ALL"]), "{context}");
        assert!(!context.to_string().contains("SYS_ADMIN"), "{context}");
    }
    Ok(())
}
