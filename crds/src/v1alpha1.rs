//! The kinds that have gained fields since release 0.2.0, or are newer. Their structs are `#[non_exhaustive]`, so they can
//! gain more.

pub mod egress;
pub mod flows;
mod forwarding;
pub mod report;
mod selector;
mod target;

pub use egress::{TenantEgressRule, TenantEgressRuleSpec};
pub use flows::{FlowLog, FlowLogSpec};
pub use forwarding::{
    Action, ExistingConnections, ForwardingPolicy, ForwardingPolicySpec, ForwardingPolicyStatus, ForwardingRule, Mode,
    ShadowedRule, Transport,
};
pub use report::{NodeReport, NodeReportSpec};
pub use selector::{LabelOperator, LabelRequirement, LabelSelector, LabelValue};
pub use target::{PodsTarget, Port, Protocol, ServiceTarget, Target};
