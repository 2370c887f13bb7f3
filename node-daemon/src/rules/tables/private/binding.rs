//! `ip6 tenant_binding`: a tenant sends from its own address, and from no other tenant's.
//!
//! ```text
//! chain output { ip6 saddr fd00:6d16::/32 ip6 saddr != fd00:6d16::/64 meta skuid @users goto bound }
//! chain bound { meta skuid . ip6 saddr & ANY_NODE @own_uid accept; reject }
//! chain translate { ip6 daddr TENANTS snat to meta skuid map @address_uid }
//! ```

use std::sync::Arc;

use postern_policy::private::AddressPlan;

use super::{DESTINATION, SOURCE, add_owner, owns, paths};
use crate::netlink::octets;
use crate::network::VPN_DEVICE;
use crate::rules::applied::transit::probe_range;
use crate::rules::applied::{Identity, NodeState};
use crate::rules::nft::{Field, Fragment, Hook, Rule, Set, SetKind, Table};
use crate::rules::tables::callers::guard::{arrives_on, links};
use crate::rules::tables::layer::{BEFORE_MASQUERADE, caller_set};
use crate::rules::tables::reject::reject;
use crate::rules::tables::transit::from_tunnel;

const TABLE: Table = Table::Binding;
/// Before connection tracking.
const RAW: i32 = -300;

fn users() -> Arc<Set> {
    TABLE.set("users", SetKind::Keys, &[Field::Uid])
}

/// One map in place of a routing rule for each user, which would slow every lookup of a route.
fn addresses(caller: Field) -> Arc<Set> {
    caller_set(TABLE, "address", SetKind::Addresses, caller)
}

pub fn node(out: &mut Fragment, plan: AddressPlan, node: &NodeState) {
    let private = || Rule::new().in_range(SOURCE, plan.whole());
    let (arriving, uplinks) = (TABLE.chain("arriving"), links(TABLE, "uplinks"));
    for link in &node.uplinks {
        out.key(&uplinks, link.to_ne_bytes());
    }
    out.rule(&TABLE.base_chain("prerouting", Hook::Prerouting, RAW), 0, private().goto(&arriving));
    // A private source comes from this node, from a VPN peer or from another node, and never from a pod.
    let from_a_peer = || Rule::new().in_range(SOURCE, plan.peer_range());
    let rules = [
        Rule::new().over_loopback().accept(),
        from_a_peer().named(Field::InputName, VPN_DEVICE).accept(),
        from_a_peer().drop(),
        from_tunnel().accept(),
        arrives_on(&uplinks).goto(&paths::from_network(out, TABLE, plan, node)),
        Rule::new().drop(),
    ];
    out.rules(&arriving, 0, rules);

    // Replies too: a listener on `::` must not answer for another tenant's address.
    let bound = TABLE.chain("bound");
    let by_tenant = private().outside_range(SOURCE, plan.transit_range()).lookup([Field::Uid], &users());
    out.rule(&TABLE.base_chain("output", Hook::Output, 0), 0, by_tenant.goto(&bound));
    out.rules(
        &bound,
        0,
        [owns(TABLE, Field::Uid, SOURCE).accept(), Rule::new().reply().drop()].into_iter().chain(reject()),
    );

    let to_tenant = || Rule::new().between(DESTINATION, plan.tenant_bounds());
    let translations = [SOURCE, Field::Uid].map(|caller| to_tenant().translate(caller, Some(&addresses(caller))));
    // Some CNIs masquerade the node's own traffic too, and a system user is known by the transit address.
    let from_the_node = Rule::new().in_range(DESTINATION, plan.whole()).in_range(SOURCE, plan.transit_range());
    let probing = paths::probe().in_range(DESTINATION, probe_range());
    let translations = translations.into_iter().chain([from_the_node, probing].map(|it| it.translate(SOURCE, None)));
    out.rules(&TABLE.base_chain("translate", Hook::SourceNat, BEFORE_MASQUERADE), 0, translations);
}

/// The address need not be on a device for replies to find it: the node's whole range is routed here.
pub fn tenant(out: &mut Fragment, plan: AddressPlan, uid: u32, callers: &[Identity], index: Option<u16>) {
    for &caller in callers {
        if let Some(index) = index {
            out.entry(&addresses(caller.field()), caller.key(), octets(plan.tenant_address(index, uid)));
        }
        if let Identity::User(_) = caller {
            out.key(&users(), caller.key());
            add_owner(out, TABLE, caller, plan, uid);
        }
    }
}
