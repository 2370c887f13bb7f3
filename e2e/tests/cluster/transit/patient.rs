//! What holds whether the nodes' network carries private addresses or not.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, Undo};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Server, Visitor, eventually};

use super::{Bridged, change_web_role, comes_to_have_peers, set_mode, with_rules};
use crate::SECOND;
use crate::private::address_on;
use crate::vpn::lists_cleanly;

#[test]
fn a_visitor_passes_for_a_tenant_a_node_a_pod_or_a_partner_on_a_direct_path_and_for_nobody_with_the_tunnel()
-> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, visitor) = (Bridged::new("posing", "db-1")?, Visitor::new()?);
    let (estate, pod, stranger) = (&scene.estate, scene.sender.addresses, visitor.caller()?);
    let [db, gateway] = [cluster::node_addresses("db-1")?, cluster::node_addresses("gateway-1")?];
    let (remote, partner) = (scene.remote_targets(), scene.partner.addresses(1));
    // Each has the source, the target, the node that it is sent to, and the server that would hear it.
    let forgeries: [(IpAddr, SocketAddr, IpAddr, &Server); 6] = [
        (address_on("gateway-1", &estate.tenant)?, estate.database, db[1], &estate.server),
        ("fd00:6d16::301".parse()?, estate.database, db[1], &estate.server),
        (pod[1], estate.database, db[1], &estate.server),
        (pod[0], remote[0], gateway[0], &scene.remote),
        (partner[0], scene.in_pod.at(pod)[0], db[0], &scene.in_pod),
        (pod[1], remote[1], db[1], &scene.remote),
    ];
    let send = |&(source, target, node, _): &(IpAddr, SocketAddr, IpAddr, &Server)| {
        visitor.shell(&format!("ip route replace {} via {node}", target.ip()))?;
        stranger.forge(source, target)
    };

    let _restore = Undo(|| set_mode("auto"));
    let is_cloud = cluster::is_cloud()?;
    if is_cloud {
        set_mode("direct")?;
        let status = estate.object.wait_until_not_ready("ApplyFailed")?;
        ensure!(status.to_string().contains("does not answer directly"), "{status}");
    }
    NODES.into_iter().try_for_each(|node| comes_to_have_peers(node, 0))?;
    // The last would have to go on from db-1 to the gateway, which a cloud does not allow.
    for forgery in &forgeries[..if is_cloud { 5 } else { 6 }] {
        let before = forgery.3.received()?;
        eventually(|| {
            send(forgery)?;
            ensure!(forgery.3.received()? != before, "{} does not reach {} even directly", forgery.0, forgery.1);
            Ok(())
        })?;
    }

    // On a cloud the nodes leave the direct way by themselves, as they do after an upgrade.
    set_mode(if is_cloud { "auto" } else { "wireguard" })?;
    NODES.into_iter().try_for_each(|node| comes_to_have_peers(node, NODES.len() - 1))?;
    scene.comes_to_carry()?;
    let user = estate.user("web-1")?;
    user.comes_to_reach([estate.database])?;
    estate.object.wait_until_ready()?;
    let other = crate::private::server_on("db-1")?;
    let clock = user.flow(Protocol::Udp, Style::Steady, estate.list("db-1", &other)?)?;
    for forgery in &forgeries {
        let before = forgery.3.received()?;
        send(forgery)?;
        clock.carries_on_for(SECOND / 2)?;
        ensure!(forgery.3.received()? == before, "{} has reached {}", forgery.0, forgery.1);
    }
    for table in ["ip6 tenant_binding", "ip6 tenant_service_ingress", "inet federation", "inet postern_callers"] {
        lists_cleanly("gateway-1", table)?;
    }

    if !is_cloud {
        set_mode("auto")?;
        NODES.into_iter().try_for_each(|node| comes_to_have_peers(node, 0))?;
        user.comes_to_reach([estate.database])?;
    }
    Ok(())
}

#[test]
fn a_node_without_a_role_has_a_path_to_the_gateway_alone_whose_probes_get_past_a_host_firewall() -> Result<()> {
    let _turn = cluster::exclusive();
    let _role = change_web_role(None)?;
    comes_to_have_peers("web-1", 0)?;
    let firewall = "chain input { type filter hook input priority 10; tcp dport 0 drop; }";
    let _firewalls = [with_rules("web-1", firewall)?, with_rules("gateway-1", firewall)?];
    let scene = Bridged::new("plain", "web-1")?;
    scene.partner.bridge.wait_until_ready()?;
    let on_a_cloud = usize::from(cluster::is_cloud()?);
    comes_to_have_peers("web-1", on_a_cloud)?;
    comes_to_have_peers("db-1", 2 * on_a_cloud)?;

    scene.partner.bridge.delete()?;
    comes_to_have_peers("web-1", 0)
}
