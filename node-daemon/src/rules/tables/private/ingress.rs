//! `ip6 tenant_service_ingress`: a private address takes its own tenant and the nodes' system users, and only ICMP
//! echo and the listed ports.
//!
//! ```text
//! chain forward { ip6 daddr fd00:6d16::/32 ip6 daddr != fd00:6d16::/64 goto ports_forward }
//! chain ports_forward {
//!     ct direction reply accept
//!     icmpv6 type echo-request goto callers_forward
//!     tcp dport . ip6 daddr @listeners goto callers_forward
//!     reject
//! }
//! chain callers_forward { ip6 saddr . ip6 daddr & ANY_NODE @own_ipv6 accept; reject }
//! ```

use std::sync::Arc;

use postern_policy::private::{AddressPlan, Tenancy};
use postern_policy::{Protocol, TENANT_UIDS};

use super::{DESTINATION, SOURCE, add_owner, owns, tenant_of};
use crate::netlink::octets;
use crate::rules::applied::Identity;
use crate::rules::nft::{Field, Fragment, Hook, Rule, Set, SetKind, Table};
use crate::rules::tables::layer::{ICMPV6, closed_sockets, state};
use crate::rules::tables::reject::reject;

const TABLE: Table = Table::Ingress;
const ECHO_REQUEST: u8 = 128;

fn listeners() -> Arc<Set> {
    TABLE.set("listeners", SetKind::Keys, &[DESTINATION, Field::Port])
}

fn same_tenant() -> Arc<Set> {
    TABLE.set("same_tenant", SetKind::Keys, &[SOURCE, DESTINATION])
}

/// `meta skuid < 1000`, as one mask for each bit of that number, since a UID is not in network byte order.
fn system_users() -> impl Iterator<Item = Rule> {
    let limit = *TENANT_UIDS.start();
    (0..u32::BITS).rev().map(|place| 1_u32 << place).filter(move |bit| limit & bit != 0).map(move |bit| {
        let mask = !(bit - 1);
        Rule::new().is(Field::Uid.masked(mask.to_ne_bytes()), (limit & mask & !bit).to_ne_bytes())
    })
}

pub fn node(out: &mut Fragment, plan: AddressPlan) {
    let pods_and_peers = || owns(TABLE, SOURCE, DESTINATION).accept();
    let from_here = [owns(TABLE, Field::Uid, DESTINATION)].into_iter().chain(system_users()).map(Rule::accept);
    let arriving = [
        // Both were judged on their way out. Of all that a node sends, only its system users keep the transit address.
        Rule::new().over_loopback().accept(),
        Rule::new().in_range(SOURCE, plan.transit_range()).accept(),
        Rule::new().lookup([tenant_of(SOURCE), tenant_of(DESTINATION)], &same_tenant()).accept(),
        pods_and_peers(),
    ];
    for (name, hook, admitted) in [
        ("input", Hook::Input, arriving.to_vec()),
        ("forward", Hook::Forward, vec![pods_and_peers()]),
        ("output", Hook::Output, from_here.chain(closed_sockets(out, TABLE)).collect()),
    ] {
        let (ports, callers) = (TABLE.chain(format!("ports_{name}")), TABLE.chain(format!("callers_{name}")));
        let private = Rule::new().in_range(DESTINATION, plan.whole()).outside_range(DESTINATION, plan.transit_range());
        out.rule(&TABLE.base_chain(name, hook, 0), 0, private.goto(&ports));

        let errors = Rule::new().in_state(state::RELATED).is(Field::Protocol, [ICMPV6]);
        let echo = Rule::new().icmpv6(ECHO_REQUEST, ECHO_REQUEST).between(DESTINATION, plan.tenant_bounds());
        let listed = Protocol::ALL.map(|it| Rule::new().protocol(it).lookup([DESTINATION, Field::Port], &listeners()));
        let open = [echo].into_iter().chain(listed).map(|rule| rule.goto(&callers));
        let settled = [Rule::new().reply().accept(), errors.accept(), Rule::new().in_state(state::INVALID).drop()];
        out.rules(&ports, 0, settled.into_iter().chain(open).chain(reject()));
        out.rules(&callers, 0, admitted.into_iter().chain(reject()));
    }
}

pub fn tenant(out: &mut Fragment, plan: AddressPlan, tenancy: &Tenancy, callers: &[Identity]) {
    for &caller in callers.iter() {
        add_owner(out, TABLE, caller, plan, tenancy.uid);
    }
    out.key(&same_tenant(), octets(plan.tenant_pattern(tenancy.uid)).repeat(2));
    for listener in &tenancy.listeners {
        let address = octets(plan.tenant_address(listener.index, tenancy.uid));
        out.key(&listeners(), [&address[..], &listener.port.to_be_bytes(), &[0; 2]].concat());
    }
}
