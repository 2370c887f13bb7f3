//! The kinds through which the operator and the daemons talk. Users read them at most.

mod content;
mod document;
mod report;

pub use content::{ClusterContent, HostUser, PolicyContent, RosterContent, Subject, TenantContent};
pub use document::{
    Document, DocumentSpec, Plan, PlanSpec, Roster, RosterSpec, continuation_prefix, digest, is_continuation, split,
};
pub use report::{MOST_FAILURES, NodeReport, NodeReportSpec, PlanFailure};
