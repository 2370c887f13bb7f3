//! Adds pods that no rule concerns to tables that another daemon made, of this release or of an earlier one.

use super::bridge_ports;
use super::callers::guard;
use crate::netlink::octets;
use crate::rules::applied::LocalPod;
use crate::rules::nft::{Changes, Family, Field, Fragment, Set};

/// The change that makes `pods` known in `present`, which is what the kernel holds.
///
/// A pod that is not known there may have the address of a dead one, and must inherit neither that pod's rules nor its
/// rights. So every element that begins with its address goes.
pub fn admission(pods: &[&LocalPod], present: &Fragment) -> Changes {
    let mut wanted = Fragment::default();
    let mut newcomers = Vec::new();
    for &pod in pods {
        let mut own = Fragment::default();
        guard::identify(&mut own, pod, pod.link);
        bridge_ports::identify(&mut own, pod);
        if !present.has_keys_of(&own) {
            newcomers.push(pod.address);
            guard::classify(&mut wanted, pod, false);
            guard::identify(&mut wanted, pod, pod.link);
            bridge_ports::classify(&mut wanted, pod, false);
        }
    }
    let is_a_dead_pods = |set: &Set, key: &[u8]| {
        let begins_with =
            |&address| set.begins_with(Field::Source(Family::of(address))) && key.starts_with(&octets(address));
        !set.name.starts_with("resolvers_") && newcomers.iter().any(begins_with)
    };
    present.patch(&wanted, is_a_dead_pods)
}
