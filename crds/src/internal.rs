//! The kinds through which the operator and the daemons talk. Users read them at most.

mod addresses;
mod allocation;
mod content;
mod document;
mod fabric;
mod flow_report;
mod gap;
mod group;
mod release_0_2_0;
mod report;
mod subject;
mod transit;

pub use addresses::{CLUSTER_ROSTER, ClusterAddresses};
pub use allocation::{Allocation, AllocationSpec};
pub use content::{
    BridgeContent, ClusterContent, HostUser, PeerEntry, PolicyPlan, RosterContent, ServiceGrant, TenantPlan,
    TunnelContent,
};
pub use document::{
    Document, DocumentSpec, Plan, PlanSpec, Roster, RosterSpec, continuation_prefix, digest, is_continuation, split,
};
pub use fabric::{Fabric, Member};
pub use flow_report::{FlowReport, FlowReportSpec, NodeFlows, PodRefusal, TenantFlows};
pub use gap::Gap;
pub use group::GroupRoster;
pub use release_0_2_0::{PolicyContent, TenantContent};
pub use report::{
    Handshake, MAX_FAILURES, MAX_HANDSHAKES, MOST_FAILURES, MOST_HANDSHAKES, NodeReport, NodeReportSpec, PlanFailure,
};
pub use subject::{Feature, Subject, short_name};
pub use transit::{BRIDGED_PODS_ROSTER, BridgedPods, Endpoints, TRANSIT_ROSTER, TransitMode, TransitRoster};
