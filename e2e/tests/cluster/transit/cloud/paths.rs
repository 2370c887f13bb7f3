//! A path that is blocked, and one that is narrow.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, on_host, program, text};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Object, Tenant, eventually, within};
use serde_json::{Value, json};

use crate::private::{server_on, spec};
use crate::transit::{Bridged, PORT, with_rules};
use crate::vpn::declare_peer;
use crate::{LISTED, SECOND};

const DEADLINE: Duration = Duration::from_secs(30);

/// Drops the tunnel's datagrams between two nodes, and counts what leaves each for a private address or for the partner.
fn block(ends: [&'static str; 2], scene: &Bridged) -> Result<Vec<impl Sized + use<>>> {
    let [ipv4, ipv6] = scene.partner.addresses(1);
    let each = [ends, [ends[1], ends[0]]].into_iter().map(|[near, far]| {
        let far = cluster::node_addresses(far)?[0];
        let chains = format!(
            r#"counter clear {{}}
            counter tunnelled {{}}
            chain input {{ type filter hook input priority -10; ip saddr {far} udp dport {PORT} drop; }}
            chain count {{ oifname "eth0" counter name clear; oifname "transit0" counter name tunnelled; }}
            chain leaving {{
                type filter hook postrouting priority 300
                ip6 daddr {{ fd00:6d16::/32, {ipv6} }} goto count
                ip daddr {ipv4} goto count
            }}"#
        );
        with_rules(near, &chains)
    });
    each.collect()
}

fn packets(node: &str, counter: &str) -> Result<u64> {
    let listing: Value =
        serde_json::from_str(&on_host(node, &["nft", "--json", "list", "counter", "inet", "test", counter])?)?;
    Ok(serde_json::from_value(listing["nftables"][1]["counter"]["packets"].clone())?)
}

fn names_the_path(message: &str, ends: [&str; 2]) -> Result<()> {
    ensure!([ends[0], ends[1], PORT].iter().all(|word| message.contains(word)), "{message}");
    Ok(())
}

#[test]
fn with_the_port_blocked_only_the_objects_that_need_that_path_lose_ready_and_nothing_leaves_in_the_clear() -> Result<()>
{
    let _turn = cluster::exclusive();
    let (scene, cached, cache) = (Bridged::new("blocked", "cache-1")?, Tenant::new("cached")?, server_on("cache-1")?);
    let (estate, cached_object) = (&scene.estate, cached.object());
    cached_object.enforce(spec(&cached, &[("echo", "cache-1", cache.port)]))?;
    let ((db_peer, _), (cache_peer, _)) = (declare_peer(&estate.tenant, "db")?, declare_peer(&cached, "cache")?);
    let (rule, bridge) = (cached.allow("listed", json!({"cidrs": LISTED}))?, &scene.partner.bridge);
    let (on_web, on_gateway) = (estate.user("web-1")?, estate.user("gateway-1")?);
    let clock = on_gateway.flow(Protocol::Udp, Style::Steady, estate.database)?;
    let [private, bridged] = [(&on_web, estate.database), (&*scene.sender, scene.remote_targets()[0])];
    let all = [&estate.object, &cached_object, &db_peer, &cache_peer, &rule, bridge];

    for (ends, (caller, target), concerned) in [
        (["web-1", "db-1"], private, vec![&estate.object]),
        (["cache-1", "gateway-1"], bridged, vec![&cached_object, &cache_peer, bridge]),
    ] {
        let others = Vec::from_iter(all.into_iter().filter(|&it| !concerned.iter().any(|&own| std::ptr::eq(own, it))));
        let readiness = || others.iter().map(|it| Ok(Object::condition(&it.status()?, "Ready").clone())).collect();
        let before: Result<Vec<Value>> = readiness();
        let flows = caller.flows(Style::Steady, [target])?;
        let (blocked, started) = (block(ends, &scene)?, Instant::now());
        for object in &concerned {
            within(DEADLINE.saturating_sub(started.elapsed()), || {
                let status = object.status()?;
                let ready = Object::condition(&status, "Ready");
                ensure!(ready["status"] == "False", "{status}");
                names_the_path(text(&ready["message"])?, ends)
            })?;
        }
        println!("{ends:?}: not Ready after {:.1?}", started.elapsed());
        let doctor = program("postern").arg("doctor").output()?;
        let printed = String::from_utf8_lossy(&doctor.stdout);
        assert_eq!(doctor.status.code(), Some(1), "{printed}");
        names_the_path(printed.lines().find(|line| line.contains("do not cross")).unwrap_or_default(), ends)?;

        // Without the device there is no route either, until the daemon has put both back.
        on_host(ends[0], &["ip", "link", "delete", "transit0"])?;
        clock.carries_on_for(SECOND)?;
        assert!(packets(ends[0], "tunnelled")? > 0, "the counters see nothing");
        assert_eq!([packets(ends[0], "clear")?, packets(ends[1], "clear")?], [0, 0]);
        assert_eq!(readiness()?, before?);

        drop(blocked);
        let started = Instant::now();
        concerned.iter().try_for_each(|object| object.wait_until_ready())?;
        println!("{ends:?}: Ready again after {:.1?}", started.elapsed());
        caller.comes_to_reach([target])?;
        flows[0].ends_without_loss()?;
    }
    Ok(())
}

#[test]
fn a_pod_with_a_wider_link_than_the_tunnel_sends_and_receives_in_bulk_although_no_icmp_reaches_it() -> Result<()> {
    let _turn = cluster::exclusive();
    let scene = Bridged::new("bulk", "web-1")?;
    assert!(on_host("web-1", &["ip", "link", "show", "transit0"])?.contains("mtu 1420 "));
    let no_icmp = "chain output { type filter hook output priority 0; icmp type destination-unreachable drop; \
        icmpv6 type packet-too-big drop; }";
    let _black_holes =
        ["web-1", "db-1", "gateway-1"].map(|node| with_rules(node, no_icmp)).into_iter().collect::<Result<Vec<_>>>()?;
    eventually(|| scene.sender.reaches([scene.estate.database]))?;
    let network = format!("--net=/proc/{}/ns/net", scene.sender.pid()?);
    for target in scene.remote_targets().into_iter().chain([scene.estate.database]) {
        let echo = format!("nsenter {network} timeout 30 socat -b 8192 -t 30 - 'TCP:{target}'");
        cluster::shell(
            "web-1",
            &format!("head -c 2000000 /dev/urandom >/run/sent; {echo} </run/sent | cmp - /run/sent"),
        )?;
    }
    Ok(())
}
