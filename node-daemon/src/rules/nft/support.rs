//! Which of the kernel's optional parts the rules need, and a rule that uses each.

use super::field::{Family, Field};
use super::item::Fragment;
use super::rule::{Rule, Verdict};
use super::table::{Hook, SetKind, Table};

/// Without it no other option can be tried.
pub const NF_TABLES_OPTION: &str = "CONFIG_NF_TABLES_INET";

/// Each option's name, with a ruleset that a kernel without it refuses.
pub(super) fn requirements() -> [(&'static str, Fragment); 8] {
    let at = |hook: Hook, rule: Rule| {
        let mut fragment = Fragment::default();
        fragment.rule(&Table::Trial.base_chain("trial", hook, 0), 0, rule);
        fragment
    };
    let meters = Table::Trial.set("trial", SetKind::Meters, &[Field::Uid]);
    [
        (NF_TABLES_OPTION, at(Hook::Output, Rule::new().accept())),
        ("CONFIG_NFT_CT", at(Hook::Output, Rule::new().is(Field::Direction, [0]))),
        ("CONFIG_NF_CONNTRACK_LABELS", at(Hook::Output, Rule::new().label(1))),
        ("CONFIG_NFT_REJECT_INET", at(Hook::Output, Rule::new().then(Verdict::Prohibit))),
        ("CONFIG_NFT_LIMIT", at(Hook::Output, Rule::new().limit(Field::Uid, &meters, 1))),
        ("CONFIG_NFT_LOG", at(Hook::Output, Rule::new().log(0, "trial"))),
        ("CONFIG_NFT_NAT", at(Hook::SourceNat, Rule::new().translate(Field::Source(Family::V4), None))),
        ("CONFIG_NFT_QUEUE", at(Hook::Output, Rule::new().then(Verdict::Queue(0)))),
    ]
}

/// A ruleset that a kernel without `CONFIG_NF_TABLES_BRIDGE` refuses.
pub(super) fn bridge_family() -> Fragment {
    let mut fragment = Fragment::default();
    fragment.rule(&Table::BridgeTrial.base_chain("trial", Hook::Prerouting, 0), 0, Rule::new().accept());
    fragment
}

/// What a pod's rules need besides. The hook came with Linux 5.16.
pub const LINK_OPTIONS: &str = "CONFIG_NF_TABLES_NETDEV, CONFIG_NETFILTER_EGRESS or CONFIG_IP_ROUTE_CLASSID";

/// A ruleset that a kernel refuses if it lacks one of the [`LINK_OPTIONS`].
pub(super) fn link_filter() -> Fragment {
    let (mut fragment, chain) = (Fragment::default(), Table::LinkTrial.base_chain("lo", Hook::Egress, 0));
    fragment.rule(&chain, 0, Rule::new().is(Field::RouteClass, [0; 4]).accept());
    fragment
}
