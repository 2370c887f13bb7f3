//! Users' objects, in the form that lets one status writer serve every kind.

use jiff::Timestamp;
use kube::core::ApiResource;
use kube::core::object::HasStatus;
use kube::{Resource, ResourceExt};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::status::{Reason, Status};
use postern_crds::v1alpha1::{ForwardingPolicy, TenantEgressRule};
use postern_crds::{RETRY_ANNOTATION, Tenant, WireGuardPeer};
use postern_policy::federation::BridgeState;
use postern_runtime::Key;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Tenant,
    EgressRule,
    Policy,
    Peer,
    Bridge,
    Grant,
}

impl Kind {
    pub const ALL: [Self; 6] = [Self::Tenant, Self::EgressRule, Self::Policy, Self::Peer, Self::Bridge, Self::Grant];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::Tenant => ApiResource::erase::<Tenant>(&()),
            Self::EgressRule => ApiResource::erase::<TenantEgressRule>(&()),
            Self::Policy => ApiResource::erase::<ForwardingPolicy>(&()),
            Self::Peer => ApiResource::erase::<WireGuardPeer>(&()),
            Self::Bridge => ApiResource::erase::<NetworkBridge>(&()),
            Self::Grant => ApiResource::erase::<FederationGrant>(&()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub kind: Kind,
    pub key: Key,
}

/// The status of any kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AnyStatus {
    #[serde(flatten)]
    pub common: Status,
    /// The fields that only this kind has.
    #[serde(flatten)]
    pub own: Map<String, Value>,
}

impl AnyStatus {
    pub fn has(&self, field: StatusField) -> bool {
        self.own.contains_key(field.name())
    }

    pub fn time(&self, field: StatusField) -> Option<Timestamp> {
        self.own.get(field.name())?.as_str()?.parse().ok()
    }

    /// The reason of the `Ready` condition.
    pub fn reason(&self) -> Option<Reason> {
        self.common.ready_reason()
    }
}

/// A field of a status that only some kinds have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusField {
    Services,
    ShadowedRules,
    Warnings,
    Address,
    AddressV4,
    Fingerprint,
    ConfigSecret,
    LastHandshakeTime,
    LocalEndpoint,
    LocalPublicKey,
    /// When a bridge last entered this state.
    EnteredState(BridgeState),
    ExpiresAt,
    Findings,
    TokenSecret,
}

impl StatusField {
    pub fn name(self) -> &'static str {
        match self {
            Self::Services => "services",
            Self::ShadowedRules => "shadowedRules",
            Self::Warnings => "warnings",
            Self::Address => "address",
            Self::AddressV4 => "addressV4",
            Self::Fingerprint => "fingerprint",
            Self::ConfigSecret => "configSecret",
            Self::LastHandshakeTime => "lastHandshakeTime",
            Self::LocalEndpoint => "localEndpoint",
            Self::LocalPublicKey => "localPublicKey",
            Self::EnteredState(BridgeState::Proposed) => "proposedTime",
            Self::EnteredState(BridgeState::Active) => "activeTime",
            Self::EnteredState(BridgeState::Suspended) => "suspendedTime",
            Self::EnteredState(BridgeState::Revoked) => "revokedTime",
            Self::ExpiresAt => "expiresAt",
            Self::Findings => "findings",
            Self::TokenSecret => "tokenSecret",
        }
    }
}

/// One state of what a user asked for. It stays the same when only the status changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Revision {
    pub uid: String,
    pub generation: i64,
    /// The annotation `postern.dev/retry`.
    pub retry: Option<String>,
}

/// What the objects of every kind have.
#[derive(Debug, PartialEq)]
pub struct ObjectHeader {
    pub id: ObjectId,
    pub revision: Revision,
    /// Its `resourceVersion`.
    pub version: i64,
    pub created: Timestamp,
    pub status: AnyStatus,
}

impl ObjectHeader {
    /// Orders objects from the oldest to the youngest. Times of creation are whole seconds, so the version breaks a tie.
    pub(crate) fn age(&self) -> (Timestamp, i64) {
        (self.created, self.version)
    }
}

#[derive(Debug, PartialEq)]
pub struct UserObject<K> {
    pub header: ObjectHeader,
    /// Without its status and annotations, which can be as large as the spec.
    pub object: K,
}

impl<K: Resource + HasStatus<Status: Serialize>> UserObject<K> {
    pub fn new(kind: Kind, mut object: K) -> Self {
        let status = serde_json::to_value(object.status_mut().take()).and_then(serde_json::from_value);
        let retry = object.meta_mut().annotations.take().and_then(|mut all| all.remove(RETRY_ANNOTATION));
        let header = ObjectHeader {
            id: ObjectId { kind, key: Key::of(&object) },
            revision: Revision {
                uid: object.uid().unwrap_or_default(),
                generation: object.meta().generation.unwrap_or_default(),
                retry,
            },
            version: postern_runtime::version(&object),
            created: object.creation_timestamp().map(|time| time.0).unwrap_or_default(),
            status: status.unwrap_or_default(),
        };
        Self { header, object }
    }
}
