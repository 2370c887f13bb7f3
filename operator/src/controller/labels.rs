//! The labels that tell a new leader what a tenant's Plan holds, without its reading the Plan.

use postern_compiler::PlanContent;
use postern_crds::internal::{Plan, Subject};

use crate::publish::{Draft, Publisher};

const UID: &str = "postern.dev/uid";
const RESTRICTED: &str = "postern.dev/restricted";

/// The Plan as it is to be stored, with its labels.
pub fn draft(content: &PlanContent) -> Draft {
    let mut draft = Draft::new(content);
    if let PlanContent::Tenant(tenant) = content {
        if let Some(user) = &tenant.user {
            draft.set_label(UID, user.uid);
        }
        if tenant.egress.is_some() {
            draft.set_label(RESTRICTED, true);
        }
    }
    draft
}

pub fn uid_holders(plans: &Publisher<Plan>) -> impl Iterator<Item = (u32, String)> {
    plans.labelled(UID).filter_map(|(plan, uid)| Some((uid.parse().ok()?, tenant_of(plan)?)))
}

pub fn restricted_tenants(plans: &Publisher<Plan>) -> impl Iterator<Item = String> {
    plans.labelled(RESTRICTED).filter_map(|(plan, _)| tenant_of(plan))
}

fn tenant_of(plan: &str) -> Option<String> {
    match Subject::of_plan(plan)? {
        Subject::Tenant(namespace) => Some(namespace),
        _ => None,
    }
}
