//! The connections and look-ups of the pods that ran before the rules came.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Caller, Findings, Server, within};

use super::TIMEOUT;
use super::scene::{LISTED_BY_SECOND_LINK, Scene, UNLISTED_BY_SECOND_LINK, echo_at, unlisted_at};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

struct Path<'a> {
    name: &'static str,
    caller: &'a Caller,
    targets: Vec<SocketAddr>,
}

fn path<'a>(name: &'static str, caller: &'a Caller, targets: &[SocketAddr]) -> Path<'a> {
    Path { name, caller, targets: targets.to_vec() }
}

/// The paths that the rules leave open.
fn allowed(scene: &Scene) -> Vec<Path<'_>> {
    let (pod, outside) = (&scene.pod, &scene.outside);
    vec![
        path("the pod to a listed address", pod, &outside.at(LISTED)),
        path("the pod to a listed address in 10.2.0.0/16", pod, &outside.at(LISTED_BY_SECOND_LINK)),
        path("the pod to its tenant's pod on another node", pod, &echo_at(scene.far_sibling.addresses)),
        path("the pod to its tenant's Service", pod, &echo_at(scene.own_service)),
        path("a neighbour to the outside", &scene.near_neighbour, &unlisted_at(outside)),
        path("a neighbour to the pod on the same node", &scene.near_neighbour, &echo_at(pod.addresses)),
        path("a neighbour to the pod on another node", &scene.far_neighbour, &echo_at(pod.addresses)),
        path("a neighbour to its own Service", &scene.far_neighbour, &echo_at(scene.neighbours_service)),
    ]
}

/// The paths that the rules close.
fn forbidden(scene: &Scene) -> Vec<Path<'_>> {
    let (pod, outside) = (&scene.pod, &scene.outside);
    vec![
        path("the pod to an unlisted address", pod, &outside.at(UNLISTED)),
        path("the pod to an unlisted address in 10.2.0.0/16", pod, &outside.at(UNLISTED_BY_SECOND_LINK)),
        path("the pod on the other node to an unlisted address", &scene.far_sibling, &outside.at(UNLISTED)),
        path("the pod to a neighbour on the same node", pod, &echo_at(scene.near_neighbour.addresses)),
        path("the pod to a neighbour on another node", pod, &echo_at(scene.far_neighbour.addresses)),
        path("the pod to a neighbour's Service", pod, &echo_at(scene.neighbours_service)),
        path("the pod on the other node to that Service", &scene.far_sibling, &echo_at(scene.neighbours_service)),
    ]
}

/// Names of the cluster and beyond it resolve, for restricted pods and others.
fn names_resolve(scene: &Scene) -> Result<()> {
    for pod in [&scene.pod, &scene.far_sibling, &scene.near_neighbour] {
        pod.look_up("kubernetes.default.svc.cluster.local.")?;
        let mut found = pod.look_up(&format!("{}.", scene.unlisted_name))?;
        found.sort();
        ensure!(found == UNLISTED, "{} resolves to {found:?}", scene.unlisted_name);
    }
    Ok(())
}

fn listed_name_opens_its_addresses(scene: &Scene) -> Result<()> {
    scene.pod.look_up(&format!("{}.", scene.listed_name))?;
    scene.pod.reaches(scene.outside.at(ALSO_LISTED))
}

/// Waits until every connection and look-up works, as it does with no rule.
pub fn are_all_open(scene: &Scene) -> Result<()> {
    within(TIMEOUT, || {
        for path in allowed(scene).into_iter().chain(forbidden(scene)) {
            path.caller.reaches(path.targets).context(path.name)?;
        }
        scene.pod.reaches(scene.outside.at(ALSO_LISTED))?;
        names_resolve(scene)
    })
}

/// The rules are Ready, so each first attempt must get its verdict.
pub fn follow_the_rules(scene: &Scene, findings: &mut Findings) {
    for path in allowed(scene) {
        findings.record(&format!("{} is open", path.name), path.caller.reaches(path.targets));
    }
    findings.record("names resolve", names_resolve(scene));
    for path in forbidden(scene) {
        findings.record(&format!("{} is refused", path.name), path.caller.is_refused(path.targets));
    }
    findings.record("no forbidden datagram leaves the cluster", no_datagram_gets_out(scene));
    let before_look_up = scene.pod.is_refused(scene.outside.at(ALSO_LISTED));
    findings.record("a listed name opens nothing before it is looked up", before_look_up);
    findings.record("a listed name opens its addresses", listed_name_opens_its_addresses(scene));
}

fn no_datagram_gets_out(scene: &Scene) -> Result<()> {
    let server = Server::outside()?;
    for target in unlisted_at(&server) {
        scene.near_neighbour.expect(Outcome::Connected, Protocol::Udp, target)?;
    }
    let before = server.received()?;
    for target in unlisted_at(&server) {
        scene.pod.expect(Outcome::Refused, Protocol::Udp, target)?;
    }
    server.has_heard_nothing_since(before)
}
