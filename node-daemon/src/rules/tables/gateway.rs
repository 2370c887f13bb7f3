//! `inet wg_forward`: a VPN peer reaches its own tenant's databases and exposed Services, and nothing else.
//!
//! Both directions are judged by the connection's original addresses, so a withdrawal stops both at once.
//!
//! ```text
//! chain input { iifname "wg0" goto refuse }
//! chain forward { iifname "wg0" goto from_peer; oifname "wg0" goto to_peer }
//! chain reach {
//!     ct original ip6 daddr DATABASES ct original ip6 saddr . ct original ip6 daddr & ANY_NODE @private accept
//!     ct original ip saddr vmap @exposing_ipv4
//! }
//! chain exposed_acme { ct protocol tcp ct original ip daddr . ct original proto-dst @exposed_acme_tcp_ipv4 accept }
//! chain translate { iifname "wg0" masquerade }
//! ```

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use postern_policy::gateway::{REACHABLE_ROLES, ServicePort};

use super::layer::{BEFORE_MASQUERADE, state};
use super::private::tenant_of;
use super::reject::reject;
use crate::netlink::octets;
use crate::network::VPN_DEVICE;
use crate::rules::applied::{NodeState, TenantState};
use crate::rules::nft::{Family, Field, Fragment, Hook, Rule, Set, SetKind, Table, Verdict};

const TABLE: Table = Table::Gateway;

fn private() -> Arc<Set> {
    TABLE.set("private", SetKind::Keys, &[Field::Opener(Family::V6), Field::Dialled(Family::V6)])
}

/// From each peer to the chain of its tenant's exposed Services.
fn exposing(family: Family) -> Arc<Set> {
    TABLE.set(format!("exposing_{}", family.name()), SetKind::Jumps, &[Field::Opener(family)])
}

pub fn node(out: &mut Fragment, node: &NodeState) {
    if !node.is_gateway() {
        return;
    }
    let Some(plan) = node.cluster.private else { return };
    let [refuse, from_peer, to_peer, reach] = ["refuse", "from_peer", "to_peer", "reach"].map(|name| TABLE.chain(name));
    let arriving = || Rule::new().named(Field::InputName, VPN_DEVICE);
    let leaving = || Rule::new().named(Field::OutputName, VPN_DEVICE);
    out.rule(&TABLE.base_chain("input", Hook::Input, 0), 0, arriving().goto(&refuse));
    out.rule(&TABLE.base_chain("output", Hook::Output, 0), 0, leaving().original().goto(&refuse));
    out.rules(
        &TABLE.base_chain("forward", Hook::Forward, 0),
        0,
        [arriving().goto(&from_peer), leaving().goto(&to_peer)],
    );
    out.rules(&refuse, 0, [Rule::new().in_state(state::INVALID).drop()].into_iter().chain(reject()));
    out.rules(&from_peer, 0, [Rule::new().original().jump(&reach), Rule::new().goto(&refuse)]);
    out.rules(
        &to_peer,
        0,
        [Rule::new().original().goto(&refuse), Rule::new().reply().jump(&reach), Rule::new().drop()],
    );

    out.rule(&reach, 0, Rule::new().clamp_segments());
    let dialled = Field::Dialled(Family::V6);
    for indices in REACHABLE_ROLES.map(|role| role.indices()) {
        let bounds = (plan.node_range(*indices.start()).bounds().0, plan.node_range(*indices.end()).bounds().1);
        let own = Rule::new()
            .between(dialled, bounds)
            .lookup([Field::Opener(Family::V6).into(), tenant_of(dialled)], &private());
        out.rule(&reach, 1, own.accept());
    }
    for family in Family::BOTH {
        out.rule(&reach, 2, Rule::new().lookup([Field::Opener(family)], &exposing(family)));
    }
    // Any gateway can serve any peer, so replies must come back to this one. What goes to a private address has been
    // given its tenant's by now.
    out.rule(
        &TABLE.base_chain("translate", Hook::SourceNat, BEFORE_MASQUERADE + 1),
        0,
        arriving().then(Verdict::Masquerade),
    );
}

/// The daemon removes a peer when it expires. This holds while no daemon does.
///
/// ```text
/// chain reach { ct original ip saddr vmap @expiring_ipv4 }
/// chain until_TIME { meta time < TIME return; goto refuse }
/// ```
fn expire(out: &mut Fragment, address: IpAddr, end: Timestamp) {
    let family = Family::of(address);
    let expiring = TABLE.set(format!("expiring_{}", family.name()), SetKind::Jumps, &[Field::Opener(family)]);
    out.rule(&TABLE.chain("reach"), 0, Rule::new().lookup([Field::Opener(family)], &expiring));
    let until = TABLE.chain(format!("until_{}", end.as_nanosecond()));
    out.rules(&until, 0, [Rule::new().before(end).then(Verdict::Return), Rule::new().goto(&TABLE.chain("refuse"))]);
    out.jump(&expiring, octets(address), &until);
}

/// All of a tenant's peers share one set of its ports.
fn expose(out: &mut Fragment, name: &str, tenant: &TenantState) {
    let chain = TABLE.chain(format!("exposed_{name}"));
    for ServicePort { address, protocol, port, .. } in &tenant.exposed {
        let family = Family::of(*address);
        let key = [Field::Dialled(family), Field::DialledPort];
        let set = TABLE.set(format!("{}_{protocol}_{}", chain.name, family.name()).to_lowercase(), SetKind::Keys, &key);
        out.rule(&chain, 0, Rule::new().is(Field::TrackedProtocol, [protocol.number()]).lookup(key, &set).accept());
        out.key(&set, [&octets(*address)[..], &port.to_be_bytes(), &[0; 2]].concat());
    }
    for address in tenant.peers.iter().flat_map(|peer| peer.addresses) {
        out.jump(&exposing(Family::of(address)), octets(address), &chain);
    }
}

pub fn tenant(out: &mut Fragment, name: &str, tenant: &TenantState, node: &NodeState) {
    for (peer, end) in tenant.peers.iter().filter_map(|peer| Some((peer, peer.expires?))) {
        for address in peer.addresses {
            expire(out, address, end);
        }
    }
    for address in tenant.peers.iter().flat_map(|peer| peer.addresses) {
        if let Some((plan, tenancy)) = node.cluster.private.zip(tenant.tenancy.as_ref())
            && address.is_ipv6()
        {
            out.key(&private(), [octets(address), octets(plan.tenant_pattern(tenancy.uid))].concat());
        }
    }
    if !tenant.peers.is_empty() && !tenant.exposed.is_empty() {
        expose(out, name, tenant);
    }
}
