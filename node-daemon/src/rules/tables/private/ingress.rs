//! `ip6 tenant_service_ingress`: a private address takes its own tenant and the nodes' system users, and only ICMP
//! echo and the listed ports.
//!
//! ```text
//! chain forward { ip6 daddr fd00:6d16::/32 goto ports_forward }
//! chain ports_forward {
//!     ip6 daddr fd00:6d16::/64 goto leaving
//!     ct direction reply goto leaving
//!     icmpv6 type echo-request goto callers_forward
//!     tcp dport . ip6 daddr @listeners goto callers_forward
//!     reject
//! }
//! chain callers_forward { ip6 saddr . ip6 daddr & ANY_NODE @own_ipv6 goto leaving; reject }
//! ```

use std::sync::Arc;

use postern_policy::private::{AddressPlan, Tenancy};
use postern_policy::{Protocol, TENANT_UIDS};

use super::{DESTINATION, SOURCE, add_owner, owns, paths, tenant_of};
use crate::netlink::octets;
use crate::rules::applied::transit::probe_range;
use crate::rules::applied::{Identity, NodeState};
use crate::rules::nft::{Chain, Field, Fragment, Hook, Rule, Set, SetKind, Table};
use crate::rules::tables::layer::{ICMPV6, closed_sockets, state};
use crate::rules::tables::reject::reject;
use crate::rules::tables::transit::on_untrusted_link;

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

pub fn node(out: &mut Fragment, plan: AddressPlan, node: &NodeState) {
    let (leaving, probed) = (paths::leaving(out, TABLE, plan, node), paths::probed(out, TABLE, plan, node));
    let pods_and_peers = || owns(TABLE, SOURCE, DESTINATION);
    let from_here = [owns(TABLE, Field::Uid, DESTINATION)].into_iter().chain(system_users());
    let arriving = vec![
        // Both were judged on their way out. Of all that a node sends, only its system users keep the transit address.
        Rule::new().over_loopback(),
        Rule::new().in_range(SOURCE, plan.transit_range()),
        Rule::new().lookup([tenant_of(SOURCE), tenant_of(DESTINATION)], &same_tenant()),
        pods_and_peers(),
    ];
    let refuse = TABLE.chain("refuse");
    out.rules(&refuse, 0, reject());
    for (name, hook, admitted) in [
        ("input", Hook::Input, arriving),
        ("forward", Hook::Forward, vec![pods_and_peers()]),
        ("output", Hook::Output, from_here.collect()),
    ] {
        let (ports, callers) = (TABLE.chain(format!("ports_{name}")), TABLE.chain(format!("callers_{name}")));
        let pass = |rule: Rule| if hook == Hook::Input { rule.accept() } else { rule.goto(&leaving) };
        out.rule(&TABLE.base_chain(name, hook, 0), 0, Rule::new().in_range(DESTINATION, plan.whole()).goto(&ports));

        // A transit address is one more address of its node.
        let to_a_node = Rule::new().in_range(DESTINATION, plan.transit_range());
        let mut rules = Vec::new();
        if hook == Hook::Input {
            rules.extend(to_a_node.and(&paths::probe()).map(|rule| rule.goto(&probed)));
        }
        rules.push(pass(to_a_node));
        let errors = Rule::new().in_state(state::RELATED).is(Field::Protocol, [ICMPV6]);
        rules.extend([pass(Rule::new().reply()), pass(errors), Rule::new().in_state(state::INVALID).drop()]);
        let echo = Rule::new().icmpv6(ECHO_REQUEST, ECHO_REQUEST).between(DESTINATION, plan.tenant_bounds());
        let listed = Protocol::ALL.map(|it| Rule::new().protocol(it).lookup([DESTINATION, Field::Port], &listeners()));
        rules.extend([echo].into_iter().chain(listed).map(|rule| rule.goto(&callers)));
        out.rules(&ports, 0, rules.into_iter().chain(reject()));

        let mut rules = Vec::new();
        // Another machine could otherwise send from the address of one of this node's pods.
        if hook != Hook::Output {
            rules.extend(on_untrusted_link(node, Field::InputLink).map(|rule| rule.goto(&refuse)));
        }
        rules.extend(admitted.into_iter().map(pass));
        if hook == Hook::Output {
            let [other_user, closed_socket] = closed_sockets(out, TABLE);
            rules.extend([other_user, pass(closed_socket)]);
        }
        out.rules(&callers, 0, rules.into_iter().chain(reject()));
    }
    guard_probe_address(out, &probed);
}

/// A probe address takes probes, their answers and neighbour discovery, and leads to none of the node's servers.
fn guard_probe_address(out: &mut Fragment, probed: &Arc<Chain>) {
    let chain = TABLE.chain("to_probe_address");
    out.rule(
        &TABLE.base_chain("input", Hook::Input, 0),
        1,
        Rule::new().in_range(DESTINATION, probe_range()).goto(&chain),
    );
    let needed = [Rule::new().reply(), Rule::new().is(Field::Protocol, [ICMPV6])].map(Rule::accept);
    out.rules(&chain, 0, [paths::probe().goto(probed)].into_iter().chain(needed).chain([Rule::new().drop()]));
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
