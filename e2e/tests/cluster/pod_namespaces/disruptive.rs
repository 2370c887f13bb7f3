//! Rules inside pods while the daemon or the runtime is away, and when Postern leaves. The tests run in the order of their names.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl};
use postern_e2e::postern::{self, Instance, NAMESPACE};
use postern_e2e::protocol::{Received, Style};
use postern_e2e::{Flow, KeyPair, Object, Pod, Server, Tenant, eventually};
use serde_json::json;

use super::{NODE, has_no_tables};
use crate::bridges::Partner;
use crate::{LISTED, SECOND, UNLISTED};

/// A pod that has been seen to lose `UNLISTED`.
struct Scene {
    pod: Pod,
    rule: Object,
    allowed: Server,
    forbidden: Server,
    tenant: Tenant,
}

impl Scene {
    fn new(purpose: &str) -> Result<Self> {
        let (tenant, allowed, forbidden) = (Tenant::new(purpose)?, Server::outside()?, Server::outside()?);
        let pod = tenant.pod("web", NODE)?;
        pod.comes_to_reach(allowed.at(UNLISTED))?;
        let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
        pod.is_refused(forbidden.at(UNLISTED))?;
        Ok(Self { pod, rule, allowed, forbidden, tenant })
    }
}

#[test]
fn a_pods_rules_outlive_the_daemon_and_no_new_pod_starts_before_the_next_one() -> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, freed) = (Scene::new("outlive")?, Scene::new("freed")?);
    let steady = scene.pod.flows(Style::Steady, scene.allowed.at(LISTED))?;
    let _forbidden = scene.pod.flows(Style::Reconnecting, scene.forbidden.at(UNLISTED))?;

    let no_daemons = postern::remove_daemons()?;
    scene.rule.wait_until_not_ready("NodeNotReporting")?;
    freed.rule.delete()?;
    let mut newcomer = scene.tenant.pod_manifest("newcomer", NODE);
    let (listed, unlisted) = (scene.allowed.at(LISTED)[0], scene.forbidden.at(UNLISTED)[0]);
    let script = format!("probe first-contact {listed} {unlisted} && exec sleep 3600");
    newcomer["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
    cluster::apply(&newcomer)?;
    eventually(|| {
        let state = scene.tenant.kubectl(&["get", "pod/newcomer", "--output=jsonpath={.status.containerStatuses}"])?;
        ensure!(state.contains("required plugin"), "{state}");
        Ok(())
    })?;
    freed.pod.is_refused(freed.forbidden.at(UNLISTED))?;

    drop(no_daemons);
    scene.rule.wait_until_ready()?;
    scene.tenant.start_pod(&newcomer)?.is_refused([unlisted])?;
    eventually(|| has_no_tables(&freed.pod))?;
    steady.iter().try_for_each(Flow::ends_without_loss)?;
    scene.forbidden.has_heard_nothing_since(Received::default())
}

#[test]
fn a_restart_beside_a_pod_that_is_slow_to_stop_does_not_stall_the_node() -> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, slow) = (Scene::new("stall")?, Tenant::new("slow")?);
    let release = Undo(|| slow.release_lingering_pods());
    slow.start_pod(&slow.lingering("slow", NODE, "true"))?;
    slow.kubectl(&["delete", "pod", "slow", "--wait=false"])?;
    let daemon = Instance::daemon(NODE)?;
    daemon.signal("SIGKILL")?;
    daemon.wait_for_restart()?;
    let message = scene.rule.wait_until_not_enforced_on(NODE)?;
    ensure!(message.contains(&format!("{}/slow", slow.name)), "{message}");

    // The runtime still stops and starts containers.
    let daemon = Instance::daemon(NODE)?;
    postern::system_kubectl(&["delete", "pod", &daemon.name, "--timeout=30s"])?;
    postern::wait_until_running()?;
    scene.pod.is_refused(scene.forbidden.at(UNLISTED))?;
    drop(release);
    scene.rule.wait_until_ready()
}

#[test]
fn a_runtime_without_nri_is_not_enforced_and_says_so() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Scene::new("no-nri")?;
    let use_socket =
        |path: &str| postern::upgrade(&["--set", &format!("node.maxUnavailable=100%,node.nriSocket={path}")]);
    let restore = Undo(|| use_socket("/var/run/nri/nri.sock").and_then(|()| postern::wait_until_running()));
    use_socket("/var/run/no-nri/nri.sock")?;
    postern::wait_until_running()?;
    let status = scene.rule.wait_until_not_ready("NotEnforced")?;
    let message = cluster::text(&Object::condition(&status, "Ready")["message"])?;
    ensure!(message.contains("NRI"), "{message}");
    scene.pod.is_refused(scene.forbidden.at(UNLISTED))?;

    drop(restore);
    scene.rule.wait_until_ready()?;
    scene.pod.is_refused(scene.forbidden.at(UNLISTED))
}

#[test]
fn bridges_and_private_addresses_work_or_say_why_not_and_rules_hold_meanwhile() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Scene::new("roles")?;
    let _no_roles = Undo(|| {
        kubectl(&["label", "nodes", "--all", "postern.dev/role-"])?;
        scene.rule.enforce(json!({"cidrs": [LISTED[0]]})).and_then(|()| postern::wait_until_running())
    });
    kubectl(&["label", "node", NODE, "postern.dev/role=database"])?;
    kubectl(&["label", "node", "gateway-1", "postern.dev/role=gateway"])?;
    let (partner, object) = (Partner::new(&scene.tenant)?, scene.tenant.object());
    partner.bridge.apply(partner.spec("Active", json!({"senders": [scene.tenant.name]})))?;
    object.apply(crate::private::spec(&scene.tenant, &[]))?;
    let peer = Object::new("WireGuardPeer", Some(&scene.tenant.name), "laptop");
    peer.apply(json!({"publicKey": KeyPair::any_public()}))?;

    let says = |object: &Object, words: &str| {
        eventually(|| {
            let status = object.wait_until_not_ready("NotEnforced")?;
            ensure!(status.to_string().contains(words), "{status}");
            Ok(())
        })
    };
    says(&partner.bridge, "cannot keep them out of a bridge")?;
    match cluster::network()?.as_str() {
        // The node sees all that a pod sends on its first link.
        "macvlan" => [&object, &peer].into_iter().try_for_each(Object::wait_until_ready)?,
        "redirect" => says(&object, "private address")?,
        _ => [&object, &peer].into_iter().try_for_each(|object| says(object, "private address"))?,
    }
    scene.rule.wait_until_ready()?;
    scene.pod.is_refused(scene.forbidden.at(UNLISTED))
}

#[test]
fn the_daemon_finds_a_restarted_runtime_again() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Scene::new("runtime")?;
    let stopped = cluster::stop_service(NODE, "containerd")?;
    scene.rule.wait_until_not_enforced_on(NODE)?;
    drop(stopped);
    scene.rule.wait_until_ready()?;
    scene.tenant.pod("later", NODE)?.is_refused(scene.forbidden.at(UNLISTED))
}

/// It comes last, and leaves the cluster without Postern.
#[test]
fn uninstalling_cleans_every_pod() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Scene::new("leaving")?;
    let steady = scene.pod.flows(Style::Steady, scene.allowed.at(LISTED))?;
    cluster::helm(&["uninstall", "postern", "--namespace", NAMESPACE, "--wait", "--timeout=180s"])?;
    has_no_tables(&scene.pod)?;
    scene.pod.reaches(scene.forbidden.at(UNLISTED))?;
    steady[0].carries_on_for(SECOND)?;
    steady.iter().try_for_each(Flow::ends_without_loss)
}
