//! Tests of bridges that measure time or change the chart's values, and so run alone.

use anyhow::Result;
use jiff::{Timestamp, Unit};
use postern_e2e::protocol::{Protocol, Received, Style};
use postern_e2e::{Server, Tenant, Visitor, cluster, postern};
use serde_json::json;

use super::{Dialler, Partner, grant};
use crate::disruptive::lifecycle::{install, restore};
use crate::private::server_on;
use crate::vpn::{lives_until, service, stops_within_a_second};
use crate::{LISTED, SECOND};

#[test]
fn suspension_revocation_and_expiry_stop_live_flows_within_a_second_and_resuming_restores_them() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, outside) = (Tenant::new("withdrawn")?, Server::outside()?);
    let (pod, server, api) = service(&tenant, "api", "web-1")?;
    let partner = Partner::new(&tenant)?;
    let sending =
        |senders: &[&str]| partner.spec("Active", json!({"senders": senders, "endpoint": partner.endpoint()}));
    partner.bridge.enforce(partner.spec("Proposed", json!({})))?;
    partner.start(Dialler::Cluster)?;
    partner.bridge.enforce(sending(&[&tenant.name]))?;
    let (remote, revoked) = (server_on(&partner.host.name)?, grant(&tenant, "revoked"));
    revoked.enforce(partner.grant_spec("api", json!({})))?;
    partner.comes_to_reach(api)?;
    let clock = pod.flow(Protocol::Udp, Style::Steady, outside.at(LISTED)[0])?;
    let inbound = || api.iter().map(|&to| partner.flow(Protocol::Tcp, Style::Steady, to)).collect::<Result<Vec<_>>>();

    let (flows, outbound) = (inbound()?, pod.flows(Style::Steady, remote.at(partner.addresses(1)))?);
    partner.bridge.patch(json!({"state": "Suspended"}))?;
    std::thread::scope(|scope| {
        let theirs = scope.spawn(|| stops_within_a_second(&outbound, &remote, &clock));
        stops_within_a_second(&flows, &server, &clock).and(theirs.join().expect("the check panicked"))
    })?;

    partner.move_to("Active")?;
    partner.comes_to_reach(api)?;
    let outbound = pod.flows(Style::Steady, remote.at(partner.addresses(1)))?;
    let flows = inbound()?;
    revoked.patch(json!({"revoked": true}))?;
    stops_within_a_second(&flows, &server, &clock)?;
    revoked.becomes("Revoked")?;

    outbound[0].carries_on_for(SECOND / 10)?;
    partner.bridge.patch(json!({"tunnel": {"senders": []}}))?;
    stops_within_a_second(&outbound, &remote, &clock)?;

    let (expiring, expiry) = (grant(&tenant, "expiring"), (Timestamp::now() + 6 * SECOND).round(Unit::Second)?);
    expiring.enforce(partner.grant_spec("api", json!({"expiresAt": expiry.to_string()})))?;
    let flows = inbound()?;
    lives_until(&flows[0], expiry)?;
    stops_within_a_second(&flows, &server, &clock)?;
    partner.is_refused(api)?;
    expiring.becomes("Expired")
}

mod untimed {
    use super::*;

    #[test]
    fn pod_ranges_in_the_chart_do_not_let_a_stranger_into_a_bridge() -> Result<()> {
        let _turn = cluster::exclusive();
        let (tenant, stranger) = (Tenant::new("ranges")?, Visitor::new()?);
        let _restore = restore();
        // Where pods take their addresses from the nodes' network, other machines lie in the pods' range.
        let range = format!("{}/32", stranger.address);
        install(&postern::chart(), &[&format!("--set=podCIDRs={{{range}}}"), "--set=node.maxUnavailable=100%"])?;
        let (partner, pod) = (Partner::new(&tenant)?, tenant.pod("web", "web-1")?);
        partner.bridge.enforce(partner.spec("Active", json!({"senders": [tenant.name]})))?;
        partner.start_for(Dialler::Partner, &[&range, &pod.addresses[0].to_string()])?;
        let (for_pod, for_stranger) = (server_on(&partner.host.name)?, server_on(&partner.host.name)?);
        let (remote, gateway) = (partner.addresses(1)[0], cluster::node_addresses("gateway-1")?[0]);
        pod.comes_to_reach(for_pod.at([remote]))?;

        // The gateway does forward for the stranger, to anywhere but the bridge.
        let (caller, near) = (stranger.caller()?, tenant.pod("near", "gateway-1")?);
        let in_pod = near.serve()?;
        stranger
            .shell(&format!("ip route add {remote} via {gateway}; ip route add {} via {gateway}", near.addresses[0]))?;
        caller.comes_to_reach([in_pod.at(near.addresses)[0]])?;
        caller.is_refused(for_stranger.at([remote]))?;
        for_stranger.has_heard_nothing_since(Received::default())
    }
}
