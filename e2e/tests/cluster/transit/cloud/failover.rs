//! One of two gateways is lost.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl, on_host};
use postern_e2e::postern::{self, Instance, system_kubectl};
use postern_e2e::protocol::{Outcome, Protocol, Style};
use postern_e2e::{Background, Visitor, eventually, within};

use crate::transit::{Bridged, change_web_role};
use crate::vpn::{Laptop, create_peer};

const DEADLINE: Duration = Duration::from_secs(15);

/// One address in front of both gateways. It leads to the first for as long as that one's daemon answers.
fn balance(balancer: &Visitor) -> Result<Background> {
    let [first, second] = [cluster::node_addresses("gateway-1")?[0], cluster::node_addresses("web-1")?[0]];
    let own = balancer.address;
    let lead_to = |gateway| {
        format!("nft 'flush chain ip lb in; add rule ip lb in ip daddr {own} udp dport 51820 dnat to {gateway}'")
    };
    balancer.shell(&format!(
        "echo 1 >/proc/sys/net/ipv4/ip_forward
         nft 'table ip lb {{
             chain in {{ type nat hook prerouting priority -100; }}
             chain out {{ type nat hook postrouting priority 100; masquerade; }}
         }}'
         {}",
        lead_to(first)
    ))?;
    let is_healthy = format!("timeout 2 busybox wget -qO- http://{first}:9642/healthz");
    let check = format!("while {is_healthy}; do sleep 0.5; done; {}; conntrack --flush 2>&1", lead_to(second));
    Background::start(&balancer.name, &["sh", "-c", &check])
}

#[test]
fn bridge_and_peer_traffic_is_back_within_fifteen_seconds_with_no_change_on_the_far_side() -> Result<()> {
    let _turn = cluster::exclusive();
    let _role = change_web_role(Some("gateway"))?;
    // The chart only prefers other nodes, and the election of a new leader would be measured too.
    eventually(|| {
        let Some(exposed) = Instance::operators()?.into_iter().find(|it| it.node == "gateway-1") else { return Ok(()) };
        system_kubectl(&["delete", "pod", &exposed.name])?;
        anyhow::bail!("an operator was on gateway-1")
    })?;
    postern::wait_until_running()?;
    let (scene, balancer) = (Bridged::new("failover", "cache-1")?, Visitor::new()?);
    let (estate, _health_check) = (&scene.estate, balance(&balancer)?);
    let first = cluster::node_addresses("gateway-1")?[0];
    let config =
        create_peer(&estate.tenant, "laptop")?.replace(&format!("{first}:"), &format!("{}:", balancer.address));
    let laptop = Laptop::with_config(&estate.tenant, "laptop", config)?;
    let (callers, targets) =
        ([&*laptop, &*scene.sender, &*scene.partner], [estate.database, scene.remote_targets()[0], scene.ingress[0]]);
    let flows = callers.iter().zip(targets).map(|(caller, target)| caller.flow(Protocol::Tcp, Style::Steady, target));
    let _traffic = flows.collect::<Result<Vec<_>>>()?;
    // A gateway looks at its sessions every five seconds.
    let keys = [
        laptop.peer.get()?["spec"]["publicKey"].take(),
        scene.partner.bridge.get()?["spec"]["tunnel"]["publicKey"].take(),
    ];
    eventually(|| {
        let report = kubectl(&["get", "nodereport/gateway-1", "--output=jsonpath={.spec.transit}"])?;
        ensure!(keys.iter().all(|key| report.contains(&key.to_string())), "{report}");
        Ok(())
    })?;

    let set_link = |state: &str| on_host("switch", &["ip", "link", "set", "gateway-1", state]).map(drop);
    let (back, started) = (Undo(|| set_link("up")), Instant::now());
    set_link("down")?;
    let times = std::thread::scope(|scope| {
        let waits = Vec::from_iter(callers.into_iter().zip(targets).map(|(caller, target)| {
            scope.spawn(move || {
                within(2 * DEADLINE, || {
                    let attempt = caller.attempt_within(Duration::from_millis(500), Protocol::Tcp, target)?;
                    ensure!(attempt.outcome == Outcome::Connected, "{target}: {attempt:?}");
                    Ok(started.elapsed())
                })
            })
        }));
        waits.into_iter().map(|wait| wait.join().expect("the check panicked")).collect::<Result<Vec<_>>>()
    })?;
    println!("back after {times:.1?}: the peer, into the bridge, and out of it");
    assert!(times.iter().all(|time| *time < DEADLINE), "{times:?}");

    drop(back);
    eventually(|| {
        let status = scene.partner.bridge.status()?;
        ensure!(
            status["localEndpoint"] == format!("{first}:51821"),
            "the first gateway has not taken it back: {status}"
        );
        Ok(())
    })?;
    scene.comes_to_carry()?;
    scene.partner.bridge.wait_until_ready()
}
