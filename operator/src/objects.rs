//! Users' objects, in the form that lets one status writer serve every kind.

use jiff::Timestamp;
use kube::core::ApiResource;
use kube::core::object::HasStatus;
use kube::{Resource, ResourceExt};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::status::{READY, Status};
use postern_crds::{ForwardingPolicy, RETRY_ANNOTATION, Tenant, TenantEgressRule, WireGuardPeer};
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

/// Whether a write failed only because its object has changed or gone since it was read.
pub fn is_outdated(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_not_found())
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
    pub fn time(&self, own_field: &str) -> Option<Timestamp> {
        self.own.get(own_field)?.as_str()?.parse().ok()
    }

    /// The reason of the `Ready` condition.
    pub fn reason(&self) -> Option<&str> {
        self.common.condition(READY).map(|ready| ready.reason.as_str())
    }
}

/// One state of what a user asked for. It stays the same when only the status changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub uid: String,
    pub generation: i64,
    pub retry: Option<String>,
}

/// What the objects of every kind have.
#[derive(Debug, PartialEq)]
pub struct Header {
    pub id: ObjectId,
    pub request: Request,
    pub version: i64,
    pub created: Timestamp,
    pub status: AnyStatus,
}

#[derive(Debug, PartialEq)]
pub struct UserObject<K> {
    pub header: Header,
    /// Without its status and annotations, which can be as large as the spec.
    pub object: K,
}

impl<K: Resource + HasStatus<Status: Serialize>> UserObject<K> {
    pub fn new(kind: Kind, mut object: K) -> Self {
        let status = serde_json::to_value(object.status_mut().take()).and_then(serde_json::from_value);
        let retry = object.meta_mut().annotations.take().and_then(|mut all| all.remove(RETRY_ANNOTATION));
        let header = Header {
            id: ObjectId { kind, key: Key::of(&object) },
            request: Request {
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
