//! Rules for some of a tenant's pods, and rules that name Services and pods.

use std::net::SocketAddr;
use std::thread;

use anyhow::{Result, ensure};
use postern_e2e::api::Api;
use postern_e2e::protocol::{Protocol, Style, TICK};
use postern_e2e::{Caller, Object, Server, Tenant, cluster, eventually};
use serde_json::{Value, json};

use crate::{ALSO_LISTED, LISTED, SECOND, UNLISTED};

const PORT: u16 = 8080;

#[test]
fn a_pod_that_changes_its_labels_gains_only_what_its_tenants_rules_open_and_loses_its_flows_within_a_second()
-> Result<()> {
    let _turn = cluster::shared();
    let (tenant, other) = (Tenant::new("labels")?, Tenant::new("labels-other")?);
    let (server, clock) = (Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    let (_object, user) = tenant.claim_uid("web-1")?;
    for caller in [&*pod, &user] {
        caller.comes_to_reach([LISTED, ALSO_LISTED, UNLISTED].into_iter().flat_map(|it| server.at(it)))?;
    }
    let for_app = |app: &str, cidrs| json!({"podSelector": {"matchLabels": {"app": app}}, "cidrs": cidrs});
    other.allow("admin", for_app("admin", UNLISTED))?;
    tenant.allow("clock", json!({"cidrs": ALSO_LISTED, "ports": [{"port": clock.port}]}))?;
    tenant.allow("web", for_app("web", LISTED))?;
    tenant.allow("job", for_app("job", ALSO_LISTED))?;
    pod.reaches(server.at(LISTED))?;
    pod.is_refused(server.at(ALSO_LISTED))?;
    user.is_refused(server.at(LISTED))?;
    let clock = pod.flow(Protocol::Tcp, Style::Steady, clock.at(ALSO_LISTED)[0])?;
    let _doomed = pod.flows(Style::Steady, server.at(LISTED))?;

    let relabel = |app: &str| tenant.kubectl(&["label", "pod", "web", "--overwrite", &format!("app={app}")]);
    relabel("admin")?;
    clock.carries_on_for(SECOND)?;
    let before = server.received()?;
    clock.carries_on_for(SECOND)?;
    pod.is_refused([LISTED, ALSO_LISTED, UNLISTED].into_iter().flat_map(|it| server.at(it)))?;
    server.has_heard_nothing_since(before)?;

    relabel("job")?;
    pod.comes_to_reach(server.at(ALSO_LISTED))?;
    pod.is_refused(server.at(LISTED))?;
    clock.ends_without_loss()
}

#[test]
fn a_pods_rule_follows_the_labels_of_pods_and_of_their_namespace() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, shop) = (Tenant::new("to-pods")?, Tenant::new("to-pods-shop")?);
    let (client, collector) = (tenant.pod("client", "web-1")?, shop.pod("collector", "db-1")?);
    let (_object, user) = tenant.claim_uid("cache-1")?;
    let server = collector.serve()?;
    let (callers, targets) = ([&*client, &user], server.at(collector.addresses));
    callers.iter().try_for_each(|caller| caller.comes_to_reach(targets))?;
    let pods = json!({"namespaceSelector": {"matchLabels": {"team": shop.name}}, "podSelector": {"matchLabels": {"app": "collector"}}});
    tenant.allow("collector", json!({"pods": [pods]}))?;
    let are_refused = || callers.iter().try_for_each(|caller| caller.is_refused(targets));
    are_refused()?;

    cluster::kubectl(&["label", "namespace", &shop.name, &format!("team={}", shop.name)])?;
    callers.iter().try_for_each(|caller| caller.comes_to_reach(targets))?;
    shop.kubectl(&["label", "pod", "collector", "app-"])?;
    eventually(are_refused)
}

/// The addresses of a namespace's pods that are not shutting down.
fn endpoints(shop: &Tenant) -> Result<Vec<SocketAddr>> {
    let pods = cluster::list(&["pods", "--namespace", &shop.name])?;
    let staying = pods.iter().filter(|pod| pod["metadata"]["deletionTimestamp"].is_null());
    staying.map(|pod| Ok(SocketAddr::new(cluster::text(&pod["status"]["podIP"])?.parse()?, PORT))).collect()
}

/// Its pods go on serving while they shut down, until kube-proxy has let go of them.
fn deployment(shop: &Tenant, version: &str) -> Value {
    let mut template = shop.lingering("api", "db-1", &format!("probe serve {PORT} 9000"));
    template["metadata"] = json!({"labels": {"app": "api", "version": version}});
    let spec = &mut template["spec"];
    spec["restartPolicy"] = json!("Always");
    spec["containers"][0]["readinessProbe"] = json!({"tcpSocket": {"port": PORT}, "periodSeconds": 1});
    json!({
        "apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "api", "namespace": shop.name},
        "spec": {"replicas": 2, "selector": {"matchLabels": {"app": "api"}}, "template": {"metadata": template["metadata"], "spec": template["spec"]}},
    })
}

/// Each caller opens one connection after another until `work` ends, and all must succeed. A reconnecting flow would count
/// a server that is slow on a busy machine as a loss.
fn while_connecting(callers: [&Caller; 2], target: SocketAddr, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        loop {
            callers.iter().try_for_each(|caller| caller.reaches([target]))?;
            if worker.is_finished() {
                return worker.join().expect("the work panicked");
            }
            thread::sleep(TICK);
        }
    })
}

#[test]
fn a_rolling_update_behind_a_services_rule_refuses_nothing_and_a_former_endpoint_closes() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, shop) = (Tenant::new("to-service")?, Tenant::new("to-service-shop")?);
    let _pods = cluster::Undo(|| shop.release_lingering_pods());
    let roll_out = |version: &str| {
        cluster::apply(&deployment(&shop, version))?;
        shop.kubectl(&["rollout", "status", "deployment/api", "--timeout=60s"])
    };
    roll_out("1")?;
    let service =
        shop.service("api", json!({"selector": {"app": "api"}, "ports": [{"port": 80, "targetPort": PORT}]}))?;
    let front = SocketAddr::new(cluster::text(&service["spec"]["clusterIP"])?.parse()?, 80);
    let (client, old) = (tenant.pod("client", "web-1")?, endpoints(&shop)?);
    let (_object, user) = tenant.claim_uid("web-1")?;
    let (callers, other_port): ([&Caller; 2], _) = ([&client, &user], SocketAddr::new(old[0].ip(), 9000));
    callers.iter().try_for_each(|caller| caller.comes_to_reach([front, other_port]))?;

    let rule = tenant.allow("api", json!({"services": [{"namespace": shop.name, "name": "api"}]}))?;
    for caller in callers {
        caller.reaches(old.iter().chain([&front]))?;
        caller.is_refused([other_port])?;
    }
    let api = Api::connect()?;
    let watch = api.watch(&rule.manifest(json!({})))?;
    watch.until(Object::is_ready)?;
    while_connecting(callers, front, || {
        roll_out("2")?;
        let new = endpoints(&shop)?;
        ensure!(new.len() == 2 && new.iter().all(|it| !old.contains(it)), "{old:?} became {new:?}");
        callers.iter().try_for_each(|caller| caller.comes_to_reach(&new))?;

        // An old pod leaves the Service and keeps running, so only the rule can be what refuses it.
        shop.kubectl(&["label", "pods", "--selector=version=1", "app-"])?;
        eventually(|| callers.iter().try_for_each(|caller| caller.is_refused(&old)))?;
        Caller::on_host("web-1", 0)?.reaches(&old)
    })?;
    let changes = watch.arrived()?;
    ensure!(changes.is_empty(), "the rule's status changed: {changes:?}");
    Ok(())
}
