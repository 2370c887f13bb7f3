//! The gateway node restarts, is replaced, or is not as it should be.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, Undo, kubectl, on_host, text};
use postern_e2e::postern::{self, Instance};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Object, eventually};

use crate::private::{Estate, private_addresses};
use crate::vpn::{Laptop, declare_peer, secret, setting};

#[test]
fn a_connection_outlives_a_restart_of_the_gateways_daemon() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("reborn")?;
    let (laptop, daemon) = (Laptop::new(&estate.tenant, "laptop")?, Instance::daemon("gateway-1")?);
    let flow = laptop.flow(Protocol::Tcp, Style::Steady, estate.database)?;
    daemon.signal("SIGKILL")?;
    daemon.wait_for_restart()?;
    flow.ends_without_loss()
}

#[test]
fn another_node_takes_over_as_gateway_with_the_same_key_and_old_addresses_and_routes_go() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("replaced")?;
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    laptop.reaches([estate.database])?;
    let routes = |node: &str| on_host(node, &["ip", "-6", "route"]);
    let has_route = |range: &str, wanted: bool| {
        eventually(|| {
            ensure!(routes("db-1")?.contains(range) == wanted, "{range} should be there: {wanted}");
            Ok(())
        })
    };
    let label = |node: &str, label: &str| kubectl(&["label", "--overwrite", "node", node, label]).map(drop);
    has_route("fd00:6d16:1::/48", true)?;

    // In this order each node gets the index that it had, which other tests expect.
    let _undo = Undo(|| {
        label("web-1", "postern.dev/role=web")?;
        has_route("fd00:6d16:1::/48", true)?;
        label("gateway-1", "postern.dev/role=gateway")?;
        has_route("fd00:6d16:301::/48", true)?;
        estate.object.wait_until_ready()?;
        postern::wait_until_running()
    });
    label("gateway-1", "postern.dev/role-")?;
    has_route("fd00:6d16:301::/48", false)?;
    laptop.peer.wait_until_not_ready("NotEnforced")?;
    label("web-1", "postern.dev/role=gateway")?;
    has_route("fd00:6d16:1::/48", false)?;
    laptop.peer.wait_until_ready()?;
    eventually(|| {
        let left = (private_addresses("gateway-1")?, routes("gateway-1")?, on_host("gateway-1", &["ip", "link"])?);
        ensure!(left.0.is_empty() && !left.1.contains("fd00:6d16"), "{left:?}");
        ensure!(["tenant0", "wg0", "fed0"].iter().all(|device| !left.2.contains(device)), "{}", left.2);
        let moved = private_addresses("web-1")?;
        ensure!(moved.iter().all(|it| it.to_string().contains(":30")), "web-1 has {moved:?}");
        Ok(())
    })?;

    // What a load balancer in front of the gateways would do.
    let [old, new] = ["gateway-1", "web-1"].map(cluster::node_addresses);
    let rule = format!("ip daddr {} dnat to {}", old?[0], new?[0]);
    laptop.host.shell(&format!("nft 'table ip lb {{ chain out {{ type nat hook output priority 0; {rule}; }}; }}'"))?;
    laptop.comes_to_reach([estate.database])?;
    let stored = secret(&estate.tenant.name, "laptop-wireguard", "wg.conf")?;
    let key = |config| setting(config, "PublicKey");
    assert_eq!(key(&stored), key(&laptop.config));
    Ok(())
}

#[test]
fn a_hundred_megabytes_arrive_whole_over_a_1400_byte_underlay_that_the_client_does_not_know_of() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("narrow")?;
    let set_mtu = |mtu: u32| {
        for host in NODES.into_iter().chain(["control-plane", "outside"]) {
            on_host(host, &["ip", "link", "set", "eth0", "mtu", &mtu.to_string()])?;
        }
        eventually(|| {
            let device = on_host("gateway-1", &["ip", "link", "show", "wg0"])?;
            ensure!(device.contains(&format!("mtu {} ", mtu - 80)), "{device}");
            Ok(())
        })
    };
    let _undo = Undo(|| set_mtu(1500));
    set_mtu(1400)?;
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    assert!(laptop.host.shell("ip link show wg0")?.contains("mtu 1420 "));

    let echo = format!("timeout 150 socat -b 8192 -t 150 - 'TCP:{}'", estate.database);
    laptop.host.shell(&format!("head -c 100000000 /dev/urandom >/run/sent; {echo} </run/sent | cmp - /run/sent"))?;
    assert_eq!(estate.server.received()?.bytes, 100_000_000);
    Ok(())
}

#[test]
fn a_missing_sysctl_is_named_in_the_status_and_set_where_the_chart_allows_it() -> Result<()> {
    let _turn = cluster::exclusive();
    let estate = Estate::new("sysctl")?;
    let (peer, _) = declare_peer(&estate.tenant, "laptop")?;
    let forwarding = |then: &str| on_host("gateway-1", &["sh", "-c", &format!("{then} /proc/sys/net/ipv4/ip_forward")]);
    let upgrade = |set: &str| {
        postern::upgrade(&["--set", set])?;
        // Quicker than the rollout, which takes one node at a time.
        postern::system_kubectl(&["delete", "pods", "--selector=app.kubernetes.io/component=node"])?;
        postern::wait_until_running()
    };
    let _undo = Undo(|| forwarding("echo 1 >").and_then(|_| upgrade("node.setSysctls=false")));

    forwarding("echo 0 >")?;
    let status = peer.wait_until_not_ready("NotEnforced")?;
    let message = text(&Object::condition(&status, "Ready")["message"])?;
    assert!(["gateway-1", "net.ipv4.ip_forward", "node.setSysctls"].iter().all(|it| message.contains(it)), "{message}");
    assert_eq!(forwarding("cat")?, "0\n");

    upgrade("node.setSysctls=true")?;
    peer.wait_until_ready()?;
    assert_eq!(forwarding("cat")?, "1\n");
    Ok(())
}
