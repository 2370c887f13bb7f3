//! The rules that refuse a packet at once, so that a denied caller does not wait for a time-out.

use postern_policy::Protocol;

use crate::rules::nft::{Family, Field, Rule, Verdict};

pub fn reject() -> [Rule; 2] {
    [Rule::new().protocol(Protocol::Tcp).then(Verdict::Reset), Rule::new().then(Verdict::Prohibit)]
}

/// For a packet that may have been sent to a Service. The kernel puts a reset for a pod on a bridge straight on that
/// pod's port, past NAT. It would come from the endpoint's address, and the pod would ignore it.
///
/// ```text
/// meta iifkind "bridge" ct direction original ip daddr set ct original ip daddr tcp dport set ct original proto-dst
/// reject
/// ```
pub fn reject_after_nat() -> impl Iterator<Item = Rule> {
    let from_a_bridge = || Rule::new().named(Field::InputKind, "bridge").original();
    Family::BOTH.map(|family| from_a_bridge().restore_destination(family)).into_iter().chain(reject())
}
