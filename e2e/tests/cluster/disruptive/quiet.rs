//! What Postern costs while nothing changes.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, host_command, on_host};
use postern_e2e::postern::{Instance, api_writes};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Tenant, eventually};
use serde_json::json;
use tempfile::NamedTempFile;

use super::Restricted;
use crate::LISTED;

const NODE: &str = "web-1";
/// Longer than two of the daemon's inspections.
const WINDOW: Duration = Duration::from_secs(11);

#[test]
fn an_idle_cluster_sees_no_writes_and_next_to_no_cpu_while_kube_proxy_rewrites_its_rules() -> Result<()> {
    let _turn = cluster::exclusive();
    Tenant::wait_until_none_is_left()?;
    let scene = Restricted::new("idle", NODE)?;
    let _policy = scene.tenant.govern("any", json!({"default": "Allow"}))?;
    let clock = scene.pod.flow(Protocol::Tcp, Style::Steady, scene.allowed.at(LISTED)[0])?;

    let changes = NamedTempFile::new()?;
    let mut monitor = host_command(NODE, &["nft", "monitor"]).stdout(File::create(&changes)?).spawn()?;
    let _monitor = Undo(|| Ok(monitor.kill().and_then(|()| monitor.wait().map(drop))?));
    let monitor_is_listening = |table: &str| {
        eventually(|| {
            on_host(NODE, &["nft", &format!("add table inet {table}; delete table inet {table}")])?;
            ensure!(fs::read_to_string(&changes)?.contains(table), "nft monitor shows nothing");
            Ok(())
        })
    };
    monitor_is_listening("window_opens")?;
    clock.carries_on_for(Duration::from_secs(1))?;

    let programs = [Instance::daemon(NODE)?, Instance::leader()?];
    let ticks = || programs.iter().map(Instance::cpu_ticks).collect::<Result<Vec<_>>>();
    let (writes_before, ticks_before) = (api_writes()?, ticks()?);
    drop(cluster::stop_service(NODE, "kube-proxy")?);
    clock.carries_on_for(WINDOW)?;

    for ((program, before), after) in programs.iter().zip(ticks_before).zip(ticks()?) {
        // A tick is a hundredth of a second, so this is 2% of one core.
        assert!(after - before <= 2 * WINDOW.as_secs(), "{} used {} ticks", program.name, after - before);
    }
    assert!(writes_before > 0.0, "the API server's counter does not see Postern's objects");
    assert_eq!(api_writes()?, writes_before);

    monitor_is_listening("window_closes")?;
    let changes = fs::read_to_string(&changes)?;
    assert!(changes.to_lowercase().contains("kube-"), "kube-proxy wrote nothing");
    for ours in ["postern", "tenant_egress", "forwarding_policy"] {
        assert_eq!(changes.lines().find(|line| line.contains(&format!("inet {ours}"))), None);
    }
    Ok(())
}
