//! The CustomResourceDefinitions.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition, CustomResourceDefinition, CustomResourceDefinitionVersion, JSON,
};
use kube::CustomResourceExt;
use serde_json::json;

use crate::internal::{Allocation, FlowReport, Plan, Roster};
use crate::v1alpha1::{FlowLog, ForwardingPolicy, NodeReport, TenantEgressRule};
use crate::{Tenant, WireGuardPeer, federation};

/// Every kind of Postern's, as the chart installs it.
pub fn definitions() -> Vec<CustomResourceDefinition> {
    let mut all = vec![
        Tenant::crd(),
        TenantEgressRule::crd(),
        ForwardingPolicy::crd(),
        WireGuardPeer::crd(),
        Plan::crd(),
        Roster::crd(),
        NodeReport::crd(),
        Allocation::crd(),
        FlowLog::crd(),
        FlowReport::crd(),
    ];
    all.extend(federation::definitions());
    for definition in &mut all {
        // Deleting a definition deletes its objects, so an uninstall must leave it.
        definition.metadata.annotations.get_or_insert_default().insert("helm.sh/resource-policy".into(), "keep".into());
        definition.spec.versions.iter_mut().for_each(add_status_contract);
    }
    all
}

fn add_status_contract(version: &mut CustomResourceDefinitionVersion) {
    let column = |name: &str, kind: &str, path: &str, priority: Option<i32>| CustomResourceColumnDefinition {
        name: name.into(),
        type_: kind.into(),
        json_path: path.into(),
        priority,
        ..Default::default()
    };
    let columns = version.additional_printer_columns.get_or_insert_default();
    let schema = version.schema.as_mut().and_then(|schema| schema.open_api_v3_schema.as_mut());
    if let Some(status) = schema.and_then(|schema| schema.properties.as_mut()?.get_mut("status")) {
        // Helm and Flux take an object without a status for healthy, and wait for one whose generation is behind.
        status.default = Some(JSON(json!({"observedGeneration": -1})));
        status.nullable = None;
        let ready = |field: &str| format!(r#".status.conditions[?(@.type=="Ready")].{field}"#);
        columns.extend([
            column("Ready", "string", &ready("status"), None),
            column("Reason", "string", &ready("reason"), None),
            column("Nodes", "integer", ".status.nodes.applied", None),
            column("Message", "string", &ready("message"), Some(1)),
        ]);
    }
    columns.push(column("Age", "date", ".metadata.creationTimestamp", None));
}
