//! `NetworkBridge` and `FederationGrant`.

mod bridge;
mod expiry;
mod grant;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub use self::bridge::{
    BridgeState, Ingress, NetworkBridge, NetworkBridgeSpec, NetworkBridgeStatus, Tunnel, bridges, reported_bridges,
};
pub use self::expiry::Expiry;
pub use self::grant::{FederationGrant, FederationGrantSpec, FederationGrantStatus, Finding, Scope};

/// The key of a grant's Secret that holds its bearer token.
pub const TOKEN_KEY: &str = "token";
/// The Secret in Postern's namespace that holds the key that all tokens follow from.
pub const AUTHZ_SECRET: &str = "postern-authz";
/// The key of [`AUTHZ_SECRET`].
pub const AUTHZ_SECRET_KEY: &str = "tokenKey";

/// Peers, networks and instances travel in headers and principals, so they are plain.
const ID_PATTERN: &str = "^[A-Za-z0-9][-A-Za-z0-9_.:]*$";
const LABEL_PATTERN: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";

pub(crate) fn definitions() -> Vec<CustomResourceDefinition> {
    vec![NetworkBridge::crd(), FederationGrant::crd()]
}
