//! Allowlists for pods: a chain for each tenant. A node has few pods, so it has few of these.
//!
//! ```text
//! chain judge_pods { ip saddr vmap @pods_ipv4 }
//! chain tenant_acme {
//!     ip daddr @own_acme_ipv4 accept
//!     ip daddr 192.0.2.0/24 tcp dport 443 accept
//!     ip saddr @selected_acme_ID_ipv4 jump tenant_acme_for_ID
//!     goto unlisted_pods_default
//! }
//! ```

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::rules::{Allowlist, Selector};

use super::{LAST, TABLE};
use crate::netlink::octets;
use crate::rules::applied::{LocalPod, NodeState, list_id};
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind};
use crate::rules::tables::denial::Denier;
use crate::rules::tables::layer::{self, CallerKind, DISPATCH, caller_set};
use crate::rules::tables::private;
use crate::rules::tables::targets::{self, DestinationField};

fn chain(tenant: &str) -> Arc<Chain> {
    TABLE.chain(format!("tenant_{tenant}"))
}

fn dispatch(field: Field) -> Arc<Set> {
    caller_set(TABLE, "pods", SetKind::Jumps, field)
}

fn members(tenant: &str, family: Family) -> Arc<Set> {
    TABLE.set(format!("own_{tenant}_{}", family.name()), SetKind::Keys, &[Field::Destination(family)])
}

/// The pods that a selector picks. A change of labels is a change of elements.
fn selected(tenant: &str, selector: &Selector, field: Field) -> Arc<Set> {
    caller_set(TABLE, &format!("selected_{tenant}_{}", list_id(&[selector])), SetKind::Keys, field)
}

/// The chain of the rules that have this selector, which the tenant's chain leads to.
fn chain_for(out: &mut Fragment, tenant: &str, selector: &Selector) -> Arc<Chain> {
    let own = TABLE.chain(format!("tenant_{tenant}_for_{}", list_id(&[selector])));
    for &field in CallerKind::Pods.fields() {
        out.rule(&chain(tenant), 2, Rule::new().lookup([field], &selected(tenant, selector, field)).jump(&own));
    }
    own
}

fn hosts(tenant: &str, list: &str, place: DestinationField) -> Arc<Set> {
    TABLE.set(format!("hosts_{tenant}_{list}_{}", place.name()), SetKind::Keys, &[place.field()])
}

pub fn allowlist(out: &mut Fragment, tenant: &str, allowlist: &Allowlist, node: &NodeState) {
    let entry = layer::entry(out, TABLE, CallerKind::Pods, node);
    let by_address = CallerKind::Pods.fields().iter().map(|&field| Rule::new().lookup([field], &dispatch(field)));
    out.rules(&entry, DISPATCH, by_address);
    let chain = chain(tenant);
    for family in Family::BOTH {
        out.rule(&chain, 0, Rule::new().lookup([Field::Destination(family)], &members(tenant, family)).accept());
    }
    out.rules(&chain, 0, private::exemption(node));
    for rule in &allowlist.rules {
        let list = list_id(&rule.target.hosts);
        let learnt = |place: DestinationField| (None, hosts(tenant, &list, place));
        let own = rule.pod_selector.as_ref().map_or_else(|| Arc::clone(&chain), |it| chain_for(out, tenant, it));
        for condition in targets::conditions(out, TABLE, tenant, &rule.target, &node.cluster, learnt) {
            out.rule(&own, 1, condition.accept());
        }
    }
    let deny = Denier::Allowlist.chain(out, CallerKind::Pods, None, node.channel);
    out.rule(&chain, LAST, Rule::new().goto(&deny));
}

pub fn callers(out: &mut Fragment, tenant: &str, allowlist: &Allowlist, pods: &[LocalPod]) {
    let selectors = BTreeSet::from_iter(allowlist.rules.iter().filter_map(|rule| rule.pod_selector.as_ref()));
    for pod in pods {
        let field = Field::Source(Family::of(pod.address));
        out.jump(&dispatch(field), octets(pod.address), &chain(tenant));
        for selector in selectors.iter().filter(|selector| pod.labels().is_some_and(|it| selector.matches(it))) {
            out.key(&selected(tenant, selector, field), octets(pod.address));
        }
    }
}

pub fn member(out: &mut Fragment, tenant: &str, address: IpAddr) {
    out.key(&members(tenant, Family::of(address)), octets(address));
}

pub fn learnt(out: &mut Fragment, tenant: &str, list: &str, place: DestinationField, address: IpAddr) {
    out.key(&hosts(tenant, list, place), octets(address));
}
