//! What is recorded while a daemon, or the operator, is away.

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Server, Tenant, cluster, eventually, postern};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn flows_outlast_the_daemon_and_wait_for_the_operator() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("kept-flows")?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    tenant.allow("audit", json!({"mode": "Audit", "defaultDeny": true}))?;
    let has = |count: usize| {
        eventually(|| {
            let log = cluster::get(&["flowlog", "postern", "--namespace", &tenant.name])?;
            ensure!(log["spec"]["flows"].as_array().map(Vec::len) == Some(count), "{log}");
            Ok(())
        })
    };
    pod.reaches([server.at(LISTED)[0]])?;
    has(1)?;

    let no_daemons = postern::remove_daemons()?;
    let _unobserved = pod.flow(Protocol::Tcp, Style::Steady, server.at(ALSO_LISTED)[0])?;
    drop(no_daemons);
    has(2)?;

    let no_operators = postern::remove_operators()?;
    pod.reaches([server.at(UNLISTED)[0]])?;
    eventually(|| cluster::get(&["flowreport", "web-1"]))?;
    pod.reaches([server.at(UNLISTED)[1]])?;
    drop(no_operators);
    has(4)
}
