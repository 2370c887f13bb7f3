//! `NetworkBridge`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{CustomResource, ResourceExt};
use postern_policy::{CidrList, federation as meaning, is_endpoint};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{ID_PATTERN, LABEL_PATTERN};
use crate::fields::{CidrText, InvalidField, KeyText, convert_all, mirrored_enum};
use crate::status::{Activity, READY, Reason, Status};

mirrored_enum! {
    #[derive(Default)]
    BridgeState => meaning::BridgeState { #[default] Proposed, Active, Suspended, Revoked }
}

/// One network of one peer, and whether it is trusted now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "NetworkBridge", status = "NetworkBridgeStatus")]
#[kube(shortname = "nb", shortname = "bridge", category = "postern", derive = "PartialEq")]
#[kube(doc = "Joins a network of another organisation to this cluster. Only an Active bridge carries traffic.")]
#[kube(printcolumn(name = "Peer", type_ = "string", json_path = ".spec.peer"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".spec.state"))]
#[kube(printcolumn(name = "Network", type_ = "string", json_path = ".spec.networkId", priority = "1"))]
#[kube(printcolumn(name = "Handshake", type_ = "date", json_path = ".status.lastHandshakeTime", priority = "1"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = transition_rules()))]
pub struct NetworkBridgeSpec {
    /// The other organisation. Its callers have the principal `federation:PEER`. Immutable.
    #[schemars(length(max = 253), pattern(ID_PATTERN))]
    pub peer: String,
    /// What the proxy sends as `X-Sdwan-Network`. A peer has one bridge for each network. Immutable.
    #[schemars(length(max = 128), pattern(ID_PATTERN))]
    pub network_id: String,
    /// Proposed moves to Active, Active to Suspended and back, and each of them to Revoked, which is final.
    #[serde(default)]
    pub state: BridgeState,
    /// Why it is in this state, for the record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub reason: Option<String>,
    /// Omitted: something else carries the network.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<Tunnel>,
}

/// Each rule compares with `oldSelf`, so none applies on creation, and a restore can make a bridge in any state.
fn transition_rules() -> Vec<Value> {
    let immutable = ["peer", "networkId"].map(|field| {
        let rule = format!("self.{field} == oldSelf.{field}");
        json!({"rule": rule, "message": "is immutable: make a new bridge", "fieldPath": format!(".{field}")})
    });
    let moves = meaning::BridgeState::ALL.map(|from| {
        let legal: Vec<String> = [from].iter().chain(from.moves()).map(|to| format!("'{to}'")).collect();
        let rule = format!("oldSelf.state != '{from}' || self.state in [{}]", legal.join(", "));
        json!({"rule": rule, "message": from.describe_moves(), "fieldPath": ".state"})
    });
    immutable.into_iter().chain(moves).collect()
}

/// A WireGuard tunnel from a gateway node to the peer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tunnel {
    /// The other side's public key.
    pub public_key: KeyText,
    /// Where the other side listens, as `HOST:PORT`. Omitted: the other side dials.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 260), extend("x-kubernetes-validations" = [{
        "rule": "self.matches(r'^(\\[[0-9A-Fa-f:.]+\\]|[-A-Za-z0-9_.]+):[1-9][0-9]{0,4}$') \
            && int(self.substring(self.lastIndexOf(':') + 1)) <= 65535",
        "message": ENDPOINT_FORM,
    }]))]
    pub endpoint: Option<String>,
    /// The addresses on the other side. They must not overlap this cluster's or another bridge's.
    #[schemars(length(min = 1, max = 256))]
    pub remote_cidrs: Vec<CidrText>,
    /// The namespaces that may open connections to `remoteCidrs`. Omitted: none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024), inner(length(max = 63), pattern(LABEL_PATTERN)))]
    pub senders: Vec<String>,
    /// What the peer reaches with no grant: the proxy in front of the federation API.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub ingress: Vec<Ingress>,
}

const ENDPOINT_FORM: &str = "write HOST:PORT, with an IPv6 address in brackets and a port from 1 to 65535";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Ingress {
    /// The Service's namespace.
    #[schemars(length(max = 63), pattern(LABEL_PATTERN))]
    pub namespace: String,
    /// The Service's name.
    #[schemars(length(max = 63), pattern(LABEL_PATTERN))]
    pub service: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NetworkBridgeStatus {
    #[serde(flatten)]
    pub common: Status,
    /// This side's public key, for the other side's configuration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub local_public_key: Option<String>,
    /// Where the other side dials.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub local_endpoint: Option<String>,
    /// When it was first seen Proposed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proposed_time: Option<Time>,
    /// When it last became Active.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub active_time: Option<Time>,
    /// When it last became Suspended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspended_time: Option<Time>,
    /// When it became Revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_time: Option<Time>,
    /// A recent handshake of its tunnel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_handshake_time: Option<Time>,
}

impl From<BridgeState> for Activity {
    fn from(state: BridgeState) -> Self {
        match state {
            BridgeState::Proposed => Self::Proposed,
            BridgeState::Active => Self::Active,
            BridgeState::Suspended => Self::Suspended,
            BridgeState::Revoked => Self::Revoked,
        }
    }
}

impl NetworkBridge {
    /// What the bridge means, taken alone.
    pub fn bridge(&self) -> Result<meaning::Bridge, InvalidField> {
        let tunnel = self.spec.tunnel.as_ref().map(Tunnel::compile).transpose()?;
        Ok(meaning::Bridge { tunnel, ..self.without_tunnel() })
    }

    /// One that cannot be compiled carries nothing, and still counts as a bridge of its peer.
    fn bridge_or_closed(&self) -> meaning::Bridge {
        self.bridge()
            .unwrap_or_else(|error| meaning::Bridge { fault: Some(error.to_string()), ..self.without_tunnel() })
    }

    fn without_tunnel(&self) -> meaning::Bridge {
        meaning::Bridge {
            name: self.name_any(),
            created: self.creation_timestamp().map(|time| time.0).unwrap_or_default().into(),
            peer: self.spec.peer.clone(),
            network_id: self.spec.network_id.clone(),
            state: self.spec.state.into(),
            tunnel: None,
            fault: None,
        }
    }

    /// What the operator holds against the tunnel's ranges, or that it has yet to look at them.
    fn reported_fault(&self) -> Option<String> {
        self.spec.tunnel.as_ref()?;
        match self.status.as_ref().and_then(|status| status.common.condition(READY)) {
            Some(ready) => (ready.reason == Reason::Conflict.to_string()).then(|| ready.message.clone()),
            None => Some("the operator has not yet compared its ranges with the cluster's".into()),
        }
    }
}

/// What all bridges mean together, given the cluster's own ranges.
pub fn bridges<'a>(all: impl IntoIterator<Item = &'a NetworkBridge>, cluster_ranges: &CidrList) -> meaning::Bridges {
    meaning::Bridges::new(all.into_iter().map(NetworkBridge::bridge_or_closed).collect(), cluster_ranges)
}

/// [`bridges`] for a reader that does not know the cluster's ranges, and takes the operator's word on those.
pub fn reported_bridges<'a>(all: impl IntoIterator<Item = &'a NetworkBridge>) -> meaning::Bridges {
    let reported = |object: &NetworkBridge| {
        let bridge = object.bridge_or_closed();
        meaning::Bridge { fault: bridge.fault.clone().or_else(|| object.reported_fault()), ..bridge }
    };
    meaning::Bridges::new(all.into_iter().map(reported).collect(), &CidrList::default())
}

impl Tunnel {
    fn compile(&self) -> Result<meaning::Tunnel, InvalidField> {
        if self.endpoint.as_deref().is_some_and(|endpoint| !is_endpoint(endpoint)) {
            return Err(InvalidField::new("spec.tunnel.endpoint", ENDPOINT_FORM));
        }
        let service = |it: &Ingress| meaning::ServiceName { namespace: it.namespace.clone(), name: it.service.clone() };
        Ok(meaning::Tunnel {
            public_key: self.public_key.parse().map_err(|cause| InvalidField::new("spec.tunnel.publicKey", cause))?,
            endpoint: self.endpoint.clone(),
            remote_cidrs: convert_all("spec.tunnel.remoteCidrs", &self.remote_cidrs, CidrText::parse)?,
            senders: self.senders.clone(),
            ingress: self.ingress.iter().map(service).collect(),
        })
    }
}
