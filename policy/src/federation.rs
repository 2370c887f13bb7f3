//! Bridges, grants, and the decisions about federated requests.
//!
//! [`Gate::decide`] is the whole chain, from the client's address to the grant's last axis. [`Case`] is the part of it
//! that follows the token, and can show each axis.

mod bridge;
mod bridges;
mod case;
mod client;
mod gate;
mod grant;
mod path;
mod route;
mod settings;
mod settings_file;
#[cfg(test)]
mod tests;
mod token;

pub use self::bridge::{Bridge, BridgeState, ServiceName, Tunnel};
pub use self::bridges::{Bridges, Conflict, conflicts};
pub use self::case::{Axis, Call, Case, Check};
pub use self::client::{Hop, Proxies};
pub use self::gate::{Denial, Gate, Request};
pub use self::grant::{DEFAULT_LIFETIME, Finding, Grant, GrantActivity, Scope, expiry};
pub use self::path::{Path, PathError};
pub use self::route::{Access, Route, RouteError};
pub use self::settings::{InstanceFrom, InstanceSettings, OriginalRequest, Settings};
pub use self::settings_file::{SettingsFile, TrustHeader};
pub use self::token::{Token, TokenKey};
