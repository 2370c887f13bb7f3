//! Postern's Kubernetes API: the types, their validation rules, and their conversion into [`postern_policy`] types.
//!
//! Users' fields are held as the text that was written and parsed on conversion, so that one object that slipped past
//! the API server's validation cannot break the watch of its whole kind.
#![expect(clippy::duplicated_attributes, reason = "each printer column has its own `type_`")]

mod coverage;
mod definitions;
pub mod egress;
pub mod federation;
pub mod fields;
pub mod forwarding;
pub mod internal;
pub mod peer;
pub mod service;
pub mod status;
mod tenant;
pub mod v1alpha1;

pub use coverage::Coverage;
pub use definitions::definitions;
pub use egress::{TenantEgressRule, TenantEgressRuleSpec, allowlist};
pub use fields::InvalidField;
pub use forwarding::{ForwardingPolicy, ForwardingPolicySpec};
pub use peer::{WireGuardPeer, WireGuardPeerSpec};
pub use tenant::{ServiceStatus, Subscription, Tenant, TenantService, TenantSpec, TenantStatus};

/// A new value of this annotation makes the nodes retry at once.
pub const RETRY_ANNOTATION: &str = "postern.dev/retry";
/// A node with this label takes part in private addressing.
pub const ROLE_LABEL: &str = "postern.dev/role";

/// The name of the Secret that the operator writes for a peer or a grant.
pub fn secret_name(owner: &str, suffix: &str) -> String {
    const MAX_OWNER_LENGTH: usize = 200;
    let owner = if owner.len() <= MAX_OWNER_LENGTH { owner.to_owned() } else { internal::digest(owner) };
    format!("{owner}-{suffix}")
}
