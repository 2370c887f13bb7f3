//! Hands the daemon the DNS answers that a resolver has really sent to a restricted caller.
//!
//! A tenant with host rules gets an answer only after the daemon has seen it. Any other gets it at once, and the daemon
//! a copy, in case a rule comes to name it. Nothing here goes by a conntrack label, which another program may wipe.

use std::sync::Arc;
use std::time::Duration;

use postern_policy::Protocol;

use super::guard::{self, arrives_on};
use super::{TABLE, last_chain};
use crate::dns::{Copied, copies_group};
use crate::netlink::octets;
use crate::network::links::{LOOPBACK, POD_LINK_KINDS};
use crate::rules::applied::{Identity, NodeState};
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind, Verdict};
use crate::rules::tables::layer::{CallerKind, dialled_dns_port, from_resolvers, resolvers, state, to_resolvers};
use crate::rules::tables::targets::in_ranges;

/// The rank of these rules in the chain of what has passed.
const RANK: u32 = 1;
/// How long after a user's query its answer is still handed over.
pub const QUERY_LIFETIME: Duration = Duration::from_secs(10);

/// How the daemon gets to see a caller's answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Snooping {
    /// The answer waits until its addresses are open.
    Queue,
    Copy,
}

impl Snooping {
    const BOTH: [Self; 2] = [Self::Queue, Self::Copy];

    /// The set of users, or of the ports of their recent queries.
    fn set(self, of: &str, kind: SetKind, key: Field) -> Arc<Set> {
        TABLE.set(format!("{}_{of}", if self == Self::Queue { "held" } else { "copied" }), kind, &[key])
    }

    fn users(self) -> Arc<Set> {
        self.set("users", SetKind::Keys, Field::Uid)
    }

    fn ports(self) -> Arc<Set> {
        self.set("ports", SetKind::Meters, Field::Port)
    }

    fn hand_over(self, rule: Rule, node: &NodeState) -> Rule {
        match self {
            Self::Queue => rule.then(Verdict::Queue(node.channel)),
            Self::Copy => copy(rule, Copied::Answer, node).then(Verdict::Return),
        }
    }
}

fn copy(rule: Rule, why: Copied, node: &NodeState) -> Rule {
    rule.log(copies_group(node.channel), why.prefix())
}

fn receivers(family: Family) -> Arc<Set> {
    TABLE.set(format!("answers_{}", family.name()), SetKind::Jumps, &[Field::Destination(family)])
}

fn answer() -> Arc<Chain> {
    TABLE.chain("answer")
}

fn over_share() -> Arc<Chain> {
    TABLE.chain("over_share")
}

/// A tenant's pods have one share between them, and its user has another.
pub fn caller(out: &mut Fragment, tenant: &str, caller: Identity, snooping: Snooping, node: &NodeState) {
    match caller {
        Identity::User(uid) => out.key(&snooping.users(), uid.to_ne_bytes()),
        Identity::Address(address) => {
            let chain = share(out, &format!("answers_for_{tenant}"), snooping, node);
            out.jump(&receivers(Family::of(address)), octets(address), &chain);
        }
    }
}

/// ```text
/// chain answers_for_acme { limit rate 5000/second queue flags bypass to N; goto over_share }
/// ```
fn share(out: &mut Fragment, name: &str, snooping: Snooping, node: &NodeState) -> Arc<Chain> {
    let chain = TABLE.chain(name);
    let within_share = Rule::new().at_most(node.answers_per_second());
    out.rules(&chain, 0, [snooping.hand_over(within_share, node), Rule::new().goto(&over_share())]);
    chain
}

/// The rules that all callers share. `new_pods` is for the pods that are not known yet, which look names up too.
pub fn listen(out: &mut Fragment, node: &NodeState, new_pods: Snooping) {
    for &kind in CallerKind::at(node) {
        let dns = TABLE.chain(format!("dns_{}", kind.name()));
        let next = if kind == CallerKind::Pods { passing_through(out, node) } else { sent_here(out, node) };
        for rule in dialled_dns_port() {
            out.rule(&last_chain(kind), RANK, rule.jump(&dns));
        }
        out.rules(&dns, 0, to_resolvers(TABLE, true).map(|rule| rule.goto(&next)));
    }
    to_receiver(out, node, new_pods);
    // The daemon must see each connection open, or it could take the middle of a new one for the next of an old one.
    let excess = copy(Rule::new().at_most(2), Copied::Excess, node);
    out.rules(&over_share(), 0, [excess, Rule::new().syn().drop()]);
}

/// For what arrives on a link. A reply counts only from a resolver's own address: a Service may have claimed the one that
/// was dialled. From a pod's link it counts only if that address is the pod's. What comes over loopback was seen leaving.
///
/// ```text
/// chain arriving_lookup { ct direction original return; iif lo return; meta iifkind "veth" goto from_pod_link; goto from_link }
/// chain from_pod_link { iif . ip saddr @pods_ipv4 goto from_link; iif @uplinks goto from_link }
/// chain from_link { ip saddr @resolvers_ipv4 goto answer }
/// ```
fn passing_through(out: &mut Fragment, node: &NodeState) -> Arc<Chain> {
    let [arriving, from_pod_link, from_link] =
        ["arriving_lookup", "from_pod_link", "from_link"].map(|it| TABLE.chain(it));
    let ignored = [Rule::new().original(), Rule::new().over_loopback()].map(|rule| rule.then(Verdict::Return));
    let by_kind = POD_LINK_KINDS.map(|kind| Rule::new().named(Field::InputKind, kind).goto(&from_pod_link));
    // Where the rules know no pod by its link, it is the network that keeps pods to their own addresses.
    let knows_links = node.pod.is_none() && !node.is_bypassed;
    let by_kind = by_kind.into_iter().filter(|_| knows_links);
    out.rules(&arriving, 0, ignored.into_iter().chain(by_kind).chain([Rule::new().goto(&from_link)]));

    if knows_links {
        for links in guard::links_of_no_pod(out, node) {
            out.rule(&from_pod_link, 0, arrives_on(&links).goto(&from_link));
        }
        for family in Family::BOTH {
            let own = Rule::new().lookup([Field::InputLink, Field::Source(family)], &guard::pods(TABLE, family));
            out.rule(&from_pod_link, 0, own.goto(&from_link));
        }
    }
    for family in Family::BOTH {
        out.rule(&from_link, 0, Rule::new().lookup([Field::Source(family)], &resolvers(TABLE, family)).goto(&answer()));
    }
    // An operator of release 0.2.0 does not say which endpoints the cluster's DNS has.
    if !node.knows_dns_endpoints && node.pod.is_none() {
        for rule in in_ranges(out, TABLE, &Rule::new(), Field::Dialled, &node.cluster.service_ranges) {
            out.rule(&from_link, 1, rule.goto(&answer()));
        }
    }
    arriving
}

/// For what this node sends: its users' queries, and the answers of a cache that runs on it. No pod's packet comes by
/// here, so such an answer counts even if it is not tracked.
///
/// ```text
/// chain own_lookup { ct direction reply goto answer; goto query }
/// chain dns_untracked { udp sport 53 ip saddr @resolvers_ipv4 goto answer; udp dport 53 ip daddr @resolvers_ipv4 goto query }
/// chain query {
///     meta skuid @held_users update @queries { meta skuid limit rate 5000/second } update @held_ports { th sport } log return
///     meta skuid @held_users jump over_share
///     meta skuid @held_users drop
/// }
/// ```
fn sent_here(out: &mut Fragment, node: &NodeState) -> Arc<Chain> {
    let [own, untracked, query] = ["own_lookup", "dns_untracked", "query"].map(|name| TABLE.chain(name));
    out.rules(&own, 0, [Rule::new().reply().goto(&answer()), Rule::new().goto(&query)]);
    out.rule(&last_chain(CallerKind::Users), RANK, Rule::new().in_state(state::UNTRACKED).jump(&untracked));
    let answers = from_resolvers(TABLE).map(|rule| rule.goto(&answer()));
    out.rules(&untracked, 0, answers.chain(to_resolvers(TABLE, false).map(|rule| rule.goto(&query))));

    let rates = TABLE.set("queries", SetKind::Meters, &[Field::Uid]);
    for snooping in Snooping::BOTH {
        let by_user = Rule::new().lookup([Field::Uid], &snooping.users());
        let within_share = by_user.clone().limit(Field::Uid, &rates, node.answers_per_second());
        let noted = within_share.remember([Field::SourcePort], &snooping.ports(), QUERY_LIFETIME);
        out.rule(&query, 0, copy(noted, Copied::Query, node).then(Verdict::Return));
        out.rule(&query, 1, by_user.jump(&over_share()));
    }
    // An answer shows no UID, so only the query can be kept within the user's share of the queue.
    out.rule(&query, 2, Rule::new().lookup([Field::Uid], &Snooping::Queue.users()).drop());
    own
}

/// A datagram without records teaches nothing, and most of a search along a pod's search path is such.
///
/// ```text
/// chain answer {
///     meta l4proto udp @th,112,16 0 return
///     ip daddr vmap @answers_ipv4
///     ip daddr @addresses_ipv4 return
///     oif { 0, lo } goto answer_for_user
///     oif @uplinks return
///     meta oifkind "veth" goto new_pods_answers
/// }
/// chain answer_for_user { th dport @held_ports queue flags bypass to N }
/// ```
fn to_receiver(out: &mut Fragment, node: &NodeState, new_pods: Snooping) {
    let (chain, for_user) = (answer(), TABLE.chain("answer_for_user"));
    out.rule(&chain, 0, Rule::new().protocol(Protocol::Udp).is(Field::DnsAnswerCount, [0, 0]).then(Verdict::Return));
    for family in Family::BOTH {
        let to = [Field::Destination(family)];
        out.rule(&chain, 1, Rule::new().lookup(to, &receivers(family)));
        out.rule(&chain, 2, Rule::new().lookup(to, &guard::addresses(TABLE, family)).then(Verdict::Return));
    }
    if node.pod.is_some() {
        return;
    }
    // A packet that has arrived at this node has no output link.
    for link in [0, LOOPBACK] {
        out.rule(&chain, 3, Rule::new().is(Field::OutputLink, link.to_ne_bytes()).goto(&for_user));
    }
    let [held, copied] = Snooping::BOTH.map(|it| Rule::new().lookup([Field::Port], &it.ports()));
    out.rule(&for_user, 0, Snooping::Queue.hand_over(held, node));
    // The users without host rules lose no query, and have one share of copies between them.
    let copies = [copied.clone().syn(), copied.at_most(node.answers_per_second())];
    out.rules(&for_user, 1, copies.map(|rule| Snooping::Copy.hand_over(rule, node)));
    if node.holds_unknown_links {
        // What goes to a known pod, for an address that is not its own, is for a host that it routes for.
        let of_known_pods = [false, true].map(|restricted| guard::pod_links(TABLE, restricted));
        for links in guard::links_of_no_pod(out, node).into_iter().chain(of_known_pods) {
            out.rule(&chain, 4, Rule::new().lookup([Field::OutputLink], &links).then(Verdict::Return));
        }
        for family in Family::BOTH {
            let by_a_pod = Rule::new().lookup([Field::NextHop(family)], &guard::addresses(TABLE, family));
            out.rule(&chain, 4, by_a_pod.then(Verdict::Return));
        }
        let for_new_pods = share(out, "new_pods_answers", new_pods, node);
        for kind in POD_LINK_KINDS {
            out.rule(&chain, 5, Rule::new().named(Field::OutputKind, kind).goto(&for_new_pods));
        }
    }
}
