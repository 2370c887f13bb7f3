//! A caller, with what restricts it.

use kube::{Resource, ResourceExt};
use postern_crds::status::{Reason, Status};
use postern_policy::Caller;
use postern_policy::rules::{Allowlist, Labels};

use super::answer::Step;
use crate::inventory::Inventory;
use crate::status::Readiness;

#[derive(Debug)]
pub struct ResolvedCaller {
    pub caller: Caller,
    /// `None` unless it is one known pod.
    pub pod_labels: Option<Labels>,
    pub allowlist: Option<Allowlist>,
    pub standing: Standing,
    /// What is decided before any destination is looked at.
    pub gate: Option<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Its allowlist and the policies apply.
    Governed,
    /// Root or a system user of a node: no rule applies, and it may call any tenant's private address.
    System,
    /// Any other user of a node: no rule applies, and no private address is its own.
    Stranger,
}

/// The verdict follows from specs. This says where the nodes may not be doing what a spec says.
pub fn not_in_force<K: Resource<DynamicType = ()>>(
    inventory: &Inventory,
    object: &K,
    status: Option<&Status>,
) -> Option<String> {
    let Readiness { ready, reason, message } = Readiness::of(status, object.meta().generation);
    (inventory.is_live && !ready)
        .then(|| format!("{}/{} may not be in force ({reason}): {message}", K::kind(&()), object.name_any()))
}

/// The operator's message, if it has refused the object's current spec. It may know of rivals and limits that are not
/// known here.
pub fn refusal(object: &impl Resource, status: Option<&Status>) -> Option<String> {
    let readiness = Readiness::of(status, object.meta().generation);
    let is_refused = [Reason::Conflict, Reason::InvalidSpec].iter().any(|it| readiness.reason == it.name());
    is_refused.then_some(readiness.message)
}
