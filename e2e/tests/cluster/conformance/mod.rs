//! What must hold on every pod network. A rule is Ready and enforced, or it is `NotEnforced`, says why, and all traffic
//! flows as before. There is no other way for it to settle.
//!
//! The checks share one scene, on the two nodes that every test cluster has, and each is made whatever became of the
//! others, so that one run gives the whole picture of a network.

mod forgery;
mod new_pods;
mod nodes;
mod outcome;
mod paths;
mod scene;

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::protocol::Style;
use postern_e2e::{Findings, Flow, cluster, within};

use self::outcome::{Network, Outcome};
use self::scene::Scene;
use crate::UNLISTED;
use crate::disruptive::wait_until_unrestricted;

/// The node of the pods whose connections are judged.
const NEAR: &str = "gateway-1";
const FAR: &str = "cache-1";

/// For what no condition announces. It is short because a network that fails one check often fails many.
const TIMEOUT: Duration = Duration::from_secs(30);

#[test]
fn a_rule_is_enforced_and_ready_or_says_why_not_and_does_no_harm() -> Result<()> {
    let _turn = cluster::exclusive();
    let network = Network::of_cluster()?;
    [NEAR, FAR].into_iter().try_for_each(wait_until_unrestricted)?;
    let scene = Scene::new()?;
    paths::are_all_open(&scene)?;
    forgery::works_without_a_rule(&scene, &network)?;
    let bystanders_flows = scene.near_neighbour.flows(Style::Steady, scene.outside.at(UNLISTED))?;

    let rules = scene.apply_rules()?;
    let outcome = network.outcome_of(&rules[0])?;
    let mut findings = Findings::default();
    findings.record("the outcome is the one known for this network", network.expects(outcome));
    let rules_agree = || {
        for rule in &rules {
            let now = Outcome::of(rule)?;
            ensure!(now == outcome, "the rule {} is {now:?}, and the first outcome was {outcome:?}", rule.name);
        }
        Ok(())
    };
    findings.record("both rules have that outcome", within(TIMEOUT, rules_agree));
    match outcome {
        Outcome::Enforced => {
            paths::follow_the_rules(&scene, &mut findings);
            findings.record("a forged source address gains nothing", forgery::gains_nothing(&scene));
            if !cluster::has_rules_in_pods() {
                findings.record("a bridge carries traffic both ways", nodes::carry_a_bridge(&scene));
            }
        }
        Outcome::NotEnforced => findings.record("every connection works as before", paths::are_all_open(&scene)),
    }
    new_pods::start_and_connect(&scene, outcome, &mut findings)?;
    // Such a cluster has no roles, and a test of its own for these.
    if !cluster::has_rules_in_pods() {
        let claim = "a private address works, for a peer too, or says why not";
        findings.record(claim, nodes::carry_private_addresses(&network));
    }
    findings.record("new pods have not changed the outcome", within(TIMEOUT, rules_agree));
    findings.record("the kubelet's probes of the old pods work", scene.pods_are_ready());

    rules.iter().try_for_each(|rule| rule.delete())?;
    findings.record("deleting the rules restores every connection", paths::are_all_open(&scene));
    findings.record("a neighbour's flows lost nothing", bystanders_flows.iter().try_for_each(Flow::ends_without_loss));
    findings.record("no address of Postern's can pass for a node's", nodes::have_no_address_of_ours_on_the_uplink());
    if network.name == "flannel" {
        findings
            .record("flannel finds the node's own address when it restarts", nodes::keep_their_address_in_flannel());
    }
    findings.into_result()
}
