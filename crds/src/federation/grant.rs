//! `FederationGrant`.

use std::time::SystemTime;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{CustomResource, ResourceExt};
use postern_policy::federation as meaning;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Expiry, ID_PATTERN};
use crate::fields::{CidrText, InvalidField, convert_all, mirrored_enum};
use crate::status::{Activity, Status};

mirrored_enum! {
    #[serde(rename_all = "lowercase")]
    Scope => meaning::Scope { Read, Write, Admin, Migrate }
}

/// What a peer may do, from where, and until when.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "FederationGrant", namespaced)]
#[kube(status = "FederationGrantStatus")]
#[kube(shortname = "fg", shortname = "grant", category = "postern", derive = "PartialEq")]
#[kube(doc = "Gives a peer narrow, expiring access to a resource of this namespace.")]
#[kube(printcolumn(name = "Peer", type_ = "string", json_path = ".spec.peer"))]
#[kube(printcolumn(name = "Kind", type_ = "string", json_path = ".spec.resourceKind"))]
#[kube(printcolumn(name = "Resource", type_ = "string", json_path = ".spec.resourceId", priority = "1"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = r#".status.conditions[?(@.type=="Active")].reason"#))]
#[kube(printcolumn(name = "Expires", type_ = "string", json_path = ".status.expiresAt"))]
#[serde(rename_all = "camelCase")]
// The API server fills in the default before it validates, so removing the field counts as setting it to false.
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.revoked || !oldSelf.revoked", "message": "cannot go back to false or be removed: make a new grant", "fieldPath": ".revoked"},
]))]
pub struct FederationGrantSpec {
    /// The other organisation, as its bridges name it.
    #[schemars(length(max = 253), pattern(ID_PATTERN))]
    pub peer: String,
    /// Who uses the grant on the other side. The backend is told; nothing checks it.
    #[schemars(length(min = 1, max = 253))]
    pub remote_subject: String,
    /// Who granted it, for the record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub grantor: Option<String>,
    /// As the decision service's routes name it. `Service` with a `resourceId` also opens that Service to the tunnel.
    #[schemars(length(min = 1, max = 253))]
    pub resource_kind: String,
    /// Omitted: every resource of that kind.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub resource_id: Option<String>,
    /// None implies another.
    #[schemars(length(min = 1, max = 4))]
    pub permission_scopes: Vec<Scope>,
    /// The instances that may call. Empty: any. A grant that lists some opens no Service to the tunnel.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 128), pattern(ID_PATTERN)))]
    pub node_instance_ids: Vec<String>,
    /// The networks that a call may arrive over. Empty: any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 128), pattern(ID_PATTERN)))]
    pub sdwan_network_ids: Vec<String>,
    /// The addresses that may call. Empty: any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub source_cidrs: Vec<CidrText>,
    /// Omitted: 30 days after creation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Expiry>,
    /// Ends the grant for good.
    #[serde(default)]
    pub revoked: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FederationGrantStatus {
    #[serde(flatten)]
    pub common: Status,
    /// When the grant ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// The Secret whose key `token` holds the bearer token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token_secret: Option<String>,
    /// What its owner should look at.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    /// `grant_unrestricted_scope` or `grant_expiring`.
    pub code: String,
    /// What to do about it.
    pub message: String,
}

impl From<meaning::Finding> for Finding {
    fn from(finding: meaning::Finding) -> Self {
        Self { code: finding.code().into(), message: finding.message().into() }
    }
}

impl From<meaning::GrantActivity> for Activity {
    fn from(activity: meaning::GrantActivity) -> Self {
        match activity {
            meaning::GrantActivity::Active => Self::Active,
            meaning::GrantActivity::Revoked => Self::Revoked,
            meaning::GrantActivity::Expired => Self::Expired,
            meaning::GrantActivity::NoActiveBridge => Self::NoActiveBridge,
        }
    }
}

impl FederationGrant {
    /// When it ends, given the expiry that the operator remembers from before a restore.
    pub fn expiry(&self, remembered: Option<Timestamp>) -> Timestamp {
        let created = self.creation_timestamp().map(|time| time.0).unwrap_or_default();
        let stated = self.spec.expires_at.as_ref().map(|time| time.0.into());
        let expiry = meaning::expiry(stated, created.into(), remembered.map(SystemTime::from));
        expiry.try_into().unwrap_or(created)
    }

    /// What the grant means, with the remembered expiry that its status shows. One that cannot be compiled allows
    /// nothing.
    pub fn grant(&self) -> Result<meaning::Grant, InvalidField> {
        self.grant_until(self.expiry(self.status.as_ref().and_then(|status| Some(status.expires_at.as_ref()?.0))))
    }

    pub fn grant_until(&self, expiry: Timestamp) -> Result<meaning::Grant, InvalidField> {
        let spec = &self.spec;
        Ok(meaning::Grant {
            namespace: self.namespace().unwrap_or_default(),
            name: self.name_any(),
            uid: self.uid().unwrap_or_default(),
            peer: spec.peer.clone(),
            remote_subject: spec.remote_subject.clone(),
            resource_kind: spec.resource_kind.clone(),
            resource_id: spec.resource_id.clone(),
            scopes: spec.permission_scopes.iter().map(|&scope| scope.into()).collect(),
            instances: spec.node_instance_ids.clone(),
            networks: spec.sdwan_network_ids.clone(),
            sources: convert_all("spec.sourceCidrs", &spec.source_cidrs, CidrText::parse)?,
            expires: expiry.into(),
            revoked: spec.revoked,
        })
    }
}
