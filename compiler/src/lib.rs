//! Compiles users' objects into the Plans that nodes apply.
//!
//! A [`Snapshot`] of the cluster's objects goes in. Out come each subject's Plan, the [`Problem`] of each object, if it has
//! one, and the [`Effect`]s that someone has to perform, such as allocating an address. Nothing here does I/O or reads a
//! clock, so the same input always gives the same output.
//!
//! The operator compiles one subject at a time, as objects change, and performs the effects. The command line takes a
//! [`Preview`], which compiles every subject as if all effects had been performed.
//!
//! The cluster's Plan comes first, from [`cluster::compile`]. Every other subject builds on it, through a [`Context`].

mod bridge;
pub mod cluster;
mod compiled;
mod context;
mod dependencies;
mod effects;
mod flows;
mod forwarding;
mod groups;
mod objects;
mod preview;
pub mod rosters;
mod settings;
mod snapshot;
mod tenant;
pub mod transit;

pub use compiled::{Compiled, CompiledObject, Contribution, PlanContent, Problem};
pub use context::Context;
pub use dependencies::ClusterDependencies;
pub use effects::{Claim, Effect, NumberRequest, Pool, Provisioned, SecretState, WantedSecret};
pub use flows::AddressBook;
pub use groups::{Churn, GroupIndex};
pub use objects::{AnyStatus, Kind, ObjectHeader, ObjectId, Revision, StatusField, UserObject};
pub use preview::{ClusterFacts, Preview};
pub use settings::{GatewayKeys, Keys, Settings};
pub use snapshot::{
    Caches, ClusterNode, ClusterPod, EndpointsView, Event, ServiceView, Snapshot, Stale, namespace_labels,
    service_ranges,
};
pub use tenant::Restriction;
