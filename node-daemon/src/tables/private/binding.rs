//! `ip6 tenant_binding`: a tenant sends from its own address, and from no other tenant's.
//!
//! ```text
//! chain output { ip6 saddr fd00:6d16::/32 ip6 saddr != fd00:6d16::/64 meta skuid @users goto bound }
//! chain bound { meta skuid . ip6 saddr & ANY_NODE @own_uid accept; reject }
//! chain translate { ip6 daddr TENANTS snat to meta skuid map @address_uid }
//! ```

use std::sync::Arc;

use postern_policy::private::AddressPlan;

use super::{DESTINATION, SOURCE, add_owner, owns};
use crate::netlink::octets;
use crate::nft::{Field, Fragment, Hook, Rule, Set, SetKind, Table};
use crate::tables::denial::reject;
use crate::tables::layer::{BEFORE_MASQUERADE, caller_set};
use crate::world::Identity;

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

pub fn node(out: &mut Fragment, plan: AddressPlan) {
    let private = || Rule::new().in_range(SOURCE, plan.whole());
    let off_its_route = private().is(Field::ReturnLink, 0_u32.to_ne_bytes());
    out.rule(&TABLE.base_chain("prerouting", Hook::Prerouting, RAW), 0, off_its_route.drop());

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
