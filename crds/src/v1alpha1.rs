//! The kinds that have gained fields since release 0.2.0. Their structs are `#[non_exhaustive]`, so they can gain more.

mod forwarding;

pub use forwarding::{
    Action, ExistingConnections, ForwardingPolicy, ForwardingPolicySpec, ForwardingPolicyStatus, ForwardingRule, Mode,
    ShadowedRule, Target, Transport,
};
