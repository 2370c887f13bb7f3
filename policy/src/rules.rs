//! Allowlists, policies, and the evaluator that applies them.
//!
//! The structs are `#[non_exhaustive]`, so that rules can gain fields. Those of the same names elsewhere in this crate are
//! as release 0.2.0 had them, and convert into these.

mod attempt;
mod egress;
mod forwarding;
mod group;
mod labels;
mod shadow;
mod target;
mod verdict;
mod warnings;

pub use self::attempt::Attempt;
pub use self::egress::{Allowlist, AllowlistRule, EgressDecision};
pub use self::forwarding::{Action, ExistingConnections, Mode, Policy, PolicyDecision, PolicyRule};
pub use self::group::{Group, Groups, Members, Socket};
pub use self::labels::{Labels, NAMESPACE_NAME_LABEL, Operator, Requirement, Selector};
pub use self::shadow::Shadowed;
pub use self::target::Target;
pub use self::verdict::{Exemption, Layers, Verdict};
pub use self::warnings::Warning;
