//! `helm install --wait` of a chart that holds Postern's objects.

use anyhow::Result;
use postern_e2e::cluster::{self, Undo, helm, repository};
use postern_e2e::{Caller, Server, Tenant};

use crate::{LISTED, UNLISTED};

fn install(tenant: &Tenant, uid: u32, timeout: &str) -> Result<String> {
    let (chart, values) = (repository().join("charts/example-tenant"), format!("--set=uid={uid},rules.cdn.ports=null"));
    helm(&["install", "tenant", &chart.to_string_lossy(), "--namespace", &tenant.name, &values, "--wait", timeout])
}

#[test]
fn helm_returns_once_the_objects_are_in_force_and_fails_on_one_that_is_stalled() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, rival, server) = (Tenant::new("helm")?, Tenant::new("helm-rival")?, Server::outside()?);
    let _objects = Undo(|| tenant.object().delete().and(rival.object().delete()));
    let users = cluster::NODES.into_iter().map(|node| Caller::on_host(node, tenant.uid)).collect::<Result<Vec<_>>>()?;
    users.iter().try_for_each(|user| user.reaches(server.at(UNLISTED)))?;

    install(&tenant, tenant.uid, "--timeout=60s")?;
    users.iter().try_for_each(|user| user.is_refused(server.at(UNLISTED)))?;
    users[0].reaches(server.at([LISTED[0]]))?;

    let error = install(&rival, tenant.uid, "--timeout=10s").expect_err("a UID was given out twice").to_string();
    assert!(
        error.contains(&format!("Tenant/{}", rival.name)) || error.contains(&format!("Tenant//{}", rival.name)),
        "{error}"
    );
    assert!(error.contains("Failed"), "{error}");
    Ok(())
}
