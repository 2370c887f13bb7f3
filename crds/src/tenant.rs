//! `Tenant`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::CustomResource;
use kube::core::Selector;
use postern_policy::TENANT_UIDS;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fields::{InvalidField, Principal, texts};
use crate::status::Status;

/// What only a cluster administrator may give a tenant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "Tenant", status = "TenantStatus")]
#[kube(shortname = "tn", category = "postern", derive = "PartialEq")]
#[kube(
    doc = "Gives the tenant that is the namespace of the same name a Linux user, private addresses and subscriptions."
)]
#[kube(printcolumn(name = "UID", type_ = "integer", json_path = ".spec.uid"))]
#[kube(validation = kube::core::Rule::new("self.metadata.name.matches('^[-a-z0-9]{1,63}$')")
    .message("metadata.name must be the name of a namespace: at most 63 characters, with no dots"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(oldSelf.uid) || (has(self.uid) && self.uid == oldSelf.uid)", "message": "is immutable", "fieldPath": ".uid"},
    {"rule": "has(self.uid) || !has(self.services) || size(self.services) == 0", "message": "is needed for services, whose addresses are made from it", "fieldPath": ".uid"},
]))]
pub struct TenantSpec {
    /// The tenant's Linux user on the nodes. It is unique in the cluster, and cannot change once set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1000, max = 65533))]
    pub uid: Option<i64>,
    /// The nodes where that user lives. Omitted: every node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// Extra principals of all the tenant's callers, such as `tier:gold`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub scopes: Vec<Principal>,
    /// What the tenant is entitled to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["id"]))]
    pub subscriptions: Vec<Subscription>,
    /// The listeners on its private addresses. No other port of those addresses is open.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub services: Vec<TenantService>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TenantService {
    /// Its name in client configurations, such as `mysql` or `valkey`.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The node that it runs on, which must have a role.
    #[schemars(length(min = 1, max = 253))]
    pub node: String,
    /// It is open for TCP, UDP and SCTP.
    #[schemars(range(min = 1, max = 65535))]
    pub port: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TenantStatus {
    #[serde(flatten)]
    pub common: Status,
    /// Where each service listens.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<ServiceStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    /// As in the spec.
    pub name: String,
    /// The tenant's private address on the service's node.
    pub address: String,
    /// As in the spec.
    pub port: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Subscription {
    /// Its name in the system that sold it.
    #[schemars(length(min = 1, max = 128))]
    pub id: String,
    /// The features that it includes, such as `wireguard`.
    #[serde(default)]
    #[schemars(length(max = 64), inner(length(max = 63)))]
    pub modules: Vec<String>,
}

impl TenantSpec {
    pub fn uid(&self) -> Result<Option<u32>, InvalidField> {
        let check = |uid: i64| {
            (u32::try_from(uid).ok().filter(|uid| TENANT_UIDS.contains(uid)))
                .ok_or_else(|| InvalidField::new("spec.uid", format_args!("{uid} is outside {TENANT_UIDS:?}")))
        };
        self.uid.map(check).transpose()
    }

    pub fn nodes(&self) -> Result<Selector, InvalidField> {
        Selector::try_from(self.node_selector.clone().unwrap_or_default())
            .map_err(|cause| InvalidField::new("spec.nodeSelector", cause))
    }

    pub fn scopes(&self) -> Vec<String> {
        texts(&self.scopes)
    }
}
