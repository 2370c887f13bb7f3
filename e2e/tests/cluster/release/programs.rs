//! What both programs offer to whoever runs them.

use anyhow::Result;
use postern_e2e::cluster;
use postern_e2e::postern::{self, Instance};
use serde_json::Value;

#[test]
fn every_pod_answers_its_probes_and_serves_metrics() -> Result<()> {
    let _turn = cluster::shared();
    let instances: Vec<_> = Instance::operators()?.into_iter().chain(Instance::daemons()?).collect();
    assert_eq!(instances.len(), 6);
    for instance in instances {
        instance.http_get("/healthz")?;
        instance.http_get("/readyz")?;
        let metrics = instance.http_get("/metrics")?;
        assert!(metrics.lines().any(|line| line.starts_with("postern_")), "{}: {metrics}", instance.name);
    }
    Ok(())
}

#[test]
fn both_programs_log_one_json_object_a_line() -> Result<()> {
    let _turn = cluster::shared();
    for instance in [Instance::leader()?, Instance::daemon("web-1")?] {
        let log = instance.log()?;
        assert!(!log.is_empty(), "{} has logged nothing", instance.name);
        for line in log.lines() {
            assert!(serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string()), "{line}");
        }
    }
    Ok(())
}

#[test]
fn the_programs_in_the_image_explain_themselves() -> Result<()> {
    let _turn = cluster::shared();
    for program in ["postern-operator", "postern-node", "postern-authz", "postern"] {
        let help = postern::system_kubectl(&["exec", postern::OPERATOR, "--", program, "--help"])?;
        assert!(help.contains(&format!("Usage: {program}")), "{help}");
    }
    Ok(())
}
