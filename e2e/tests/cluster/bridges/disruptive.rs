//! How soon a withdrawal ends live flows through a bridge. It measures time, so it runs alone.

use anyhow::Result;
use jiff::{Timestamp, Unit};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Server, Tenant, cluster};
use serde_json::json;

use super::{Dialler, Partner, grant};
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
