//! The kinds through which the operator and the daemons talk. Users read them at most.

mod addresses;
mod allocation;
mod content;
mod document;
mod fabric;
mod gap;
mod report;
mod subject;

pub use addresses::{CLUSTER_ROSTER, ClusterAddresses};
pub use allocation::{Allocation, AllocationSpec};
pub use content::{
    BridgeContent, ClusterContent, HostUser, PeerEntry, PolicyContent, RosterContent, ServiceGrant, TenantContent,
    TunnelContent,
};
pub use document::{
    Document, DocumentSpec, Plan, PlanSpec, Roster, RosterSpec, continuation_prefix, digest, is_continuation, split,
};
pub use fabric::{Fabric, Member};
pub use gap::Gap;
pub use report::{
    Handshake, MAX_FAILURES, MAX_HANDSHAKES, MOST_FAILURES, MOST_HANDSHAKES, NodeReport, NodeReportSpec, PlanFailure,
};
pub use subject::{Feature, Subject, short_name};
