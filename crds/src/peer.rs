//! `WireGuardPeer`.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::TenantSpec;
use crate::federation::Expiry;
use crate::fields::KeyText;
use crate::status::{Activity, Status};

/// The key of a peer's Secret that holds its client configuration.
pub const CONFIG_KEY: &str = "wg.conf";
/// Ends the name of that Secret.
pub const CONFIG_SECRET_SUFFIX: &str = "wireguard";
/// The module of a subscription that entitles a tenant to peers.
const MODULE: &str = "wireguard";

/// A device that may dial in, and for how long.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "WireGuardPeer", namespaced, status = "WireGuardPeerStatus")]
#[kube(shortname = "wgp", shortname = "peer", category = "postern", derive = "PartialEq")]
#[kube(doc = "Lets one device reach its tenant's databases and exposed Services through the VPN gateway.")]
#[kube(printcolumn(name = "Address", type_ = "string", json_path = ".status.address"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = r#".status.conditions[?(@.type=="Active")].reason"#))]
#[kube(printcolumn(name = "Handshake", type_ = "date", json_path = ".status.lastHandshakeTime", priority = "1"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.publicKey == oldSelf.publicKey", "message": "is immutable: make a new peer for a new key", "fieldPath": ".publicKey"},
]))]
pub struct WireGuardPeerSpec {
    /// A name for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub display_name: Option<String>,
    /// The device's public key. Its private key never reaches the cluster.
    pub public_key: KeyText,
    /// The Tenant's subscription that must have the module `wireguard`. Omitted: any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub subscription_id: Option<String>,
    /// When the gateway cuts the peer off. Omitted: never.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Expiry>,
    /// Cuts the peer off, and keeps its address.
    #[serde(default)]
    pub suspended: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WireGuardPeerStatus {
    #[serde(flatten)]
    pub common: Status,
    /// Its IPv6 address in the tunnel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its IPv4 address in the tunnel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address_v4: Option<String>,
    /// The digest of its key, which is one of its principals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// The Secret whose key `wg.conf` holds the client configuration, without its `PrivateKey` line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_secret: Option<String>,
    /// A recent handshake. It is renewed at most once an hour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_handshake_time: Option<Time>,
}

impl WireGuardPeerSpec {
    pub fn activity(&self, now: Timestamp) -> Activity {
        match &self.expires_at {
            Some(expiry) if expiry.0 <= now => Activity::Expired,
            _ if self.suspended => Activity::Suspended,
            _ => Activity::Active,
        }
    }

    /// Says what is missing, if the peer's Tenant has no subscription that entitles it.
    pub fn check_entitlement(&self, tenant: Option<&TenantSpec>) -> Result<(), String> {
        let tenant = tenant
            .ok_or_else(|| format!("this namespace has no Tenant, and so no subscription with the module {MODULE}"))?;
        let mut named =
            tenant.subscriptions.iter().filter(|it| self.subscription_id.as_ref().is_none_or(|id| *id == it.id));
        match &self.subscription_id {
            _ if named.any(|subscription| subscription.modules.iter().any(|module| module == MODULE)) => Ok(()),
            Some(id) => {
                Err(format!("spec.subscriptionId: the Tenant has no subscription {id:?} with the module {MODULE}"))
            }
            None => Err(format!("the Tenant has no subscription with the module {MODULE}")),
        }
    }
}
