//! `postern status`.

use std::fmt;
use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;
use kube::api::{DynamicObject, ListParams};
use kube::{Client, ResourceExt};
use postern_crds::status::{ACTIVE, NodeCounts, NodeFailure, READY, Reason, Status};
use serde::{Deserialize, Serialize};

use crate::cluster::{self, Access, FORBIDDEN, cannot_list, refusal};
use crate::kinds::{Kind, Selection};
use crate::output::{Output, cell, table};

#[derive(Debug, Args)]
pub struct ShowStatus {
    /// Only this kind, or this object [default: all that you may see]
    #[arg(value_name = "KIND[/[NS/]NAME]")]
    selection: Option<Selection>,
    /// Fail if you may not list every namespace, instead of showing your own
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Default, Serialize)]
struct Overview {
    objects: Vec<ObjectStatus>,
    /// What was left out, and why.
    notes: Vec<String>,
}

#[derive(Debug, Serialize)]
struct ObjectStatus {
    kind: &'static str,
    namespace: Option<String>,
    name: String,
    #[serde(flatten)]
    readiness: Readiness,
    /// The reason of the `Active` condition, for the kinds that have one.
    state: Option<String>,
    nodes: Option<NodeCounts>,
    failures: Vec<NodeFailure>,
    warnings: Vec<String>,
}

/// The `Ready` condition, which counts only if it speaks of the object's present spec.
#[derive(Debug, Serialize)]
pub struct Readiness {
    pub ready: bool,
    pub reason: String,
    pub message: String,
}

impl Readiness {
    pub fn of(status: Option<&Status>, generation: Option<i64>) -> Self {
        let current = status.filter(|status| status.observed_generation == generation);
        match current.and_then(|status| status.condition(READY)) {
            Some(it) => Self { ready: it.status == "True", reason: it.reason.clone(), message: it.message.clone() },
            None => Self {
                ready: false,
                reason: Reason::Progressing.to_string(),
                message: "the operator has not looked at this version yet".into(),
            },
        }
    }

    /// `Ready`, or the reason why not.
    pub fn word(&self) -> String {
        if self.ready { READY.into() } else { self.reason.clone() }
    }
}

impl ShowStatus {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let client = access.connect().await?;
        let mut overview = Overview::default();
        for kind in
            Kind::of_users().filter(|kind| self.selection.as_ref().is_none_or(|it| it.kind.name() == kind.name()))
        {
            let objects = match self.selection.as_ref().and_then(|selection| selection.object.as_ref()) {
                Some(named) => {
                    let (namespace, name) = (named.namespace(client.default_namespace()), &named.name);
                    let object = kind.api(&client, Some(namespace)).get(name).await;
                    vec![object.with_context(|| format!("cannot get {}/{name}", kind.name()))?]
                }
                None => self.visible(kind, &client, access, &mut overview.notes).await?,
            };
            overview.objects.extend(objects.iter().map(|object| ObjectStatus::of(kind, object)));
        }
        self.output.format.print(out, &overview)?;
        Ok(overview.objects.iter().all(|object| object.readiness.ready))
    }

    /// A tenant's developer may list neither the cluster-scoped kinds nor other namespaces.
    async fn visible(
        &self,
        kind: &Kind,
        client: &Client,
        access: &Access,
        notes: &mut Vec<String>,
    ) -> Result<Vec<DynamicObject>> {
        let plural = &kind.resource.plural;
        let list = async |namespace| cluster::list(&kind.api(client, namespace), ListParams::default()).await;
        let is_forbidden = |error: &kube::Error| refusal(error) == Some(FORBIDDEN) && !self.all_namespaces;
        let chosen = if self.all_namespaces { None } else { access.namespace.as_deref() };
        let mut listed = list(chosen).await;
        if kind.namespaced && chosen.is_none() && listed.as_ref().is_err_and(is_forbidden) {
            listed = list(Some(client.default_namespace())).await;
            notes.extend(listed.is_ok().then(|| format!("{plural} of {} only", client.default_namespace())));
        }
        if self.selection.is_none() && listed.as_ref().is_err_and(is_forbidden) {
            notes.push(format!("you may not list {plural}"));
            return Ok(Vec::new());
        }
        listed.map_err(|error| cannot_list(error, plural))
    }
}

impl ObjectStatus {
    fn of(kind: &'static Kind, object: &DynamicObject) -> Self {
        let status = Status::deserialize(&object.data["status"]).unwrap_or_default();
        Self {
            kind: kind.name(),
            namespace: object.namespace(),
            name: object.name_any(),
            readiness: Readiness::of(Some(&status), object.metadata.generation),
            state: status.condition(ACTIVE).map(|condition| condition.reason.clone()),
            nodes: status.nodes,
            failures: status.failures,
            warnings: Vec::deserialize(&object.data["status"]["warnings"]).unwrap_or_default(),
        }
    }
}

impl fmt::Display for Overview {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.objects.iter().map(|object| {
            let nodes = object.nodes.map(|nodes| match nodes.unreachable {
                0 => format!("{}/{}", nodes.applied, nodes.desired),
                away => format!("{}/{} ({away} unreachable)", nodes.applied, nodes.desired),
            });
            [
                cell(object.namespace.as_ref()),
                format!("{}/{}", object.kind, object.name),
                if object.readiness.ready { "True" } else { "False" }.into(),
                object.readiness.reason.clone(),
                cell(object.state.as_ref()),
                cell(nodes),
            ]
        });
        table(f, ["NAMESPACE", "NAME", "READY", "REASON", "STATE", "NODES"], rows, "No objects of Postern's.")?;
        for object in self.objects.iter().filter(|object| !object.readiness.ready) {
            let namespace = object.namespace.as_ref().map(|name| format!(" in {name}")).unwrap_or_default();
            writeln!(f, "\n{}/{}{namespace}: {}", object.kind, object.name, object.readiness.message)?;
            for NodeFailure { node, message, attempts, next_retry_time } in &object.failures {
                writeln!(f, "  {node}: {message} (attempt {attempts}, next at {})", next_retry_time.0)?;
            }
        }
        for ObjectStatus { kind, name, warnings, .. } in &self.objects {
            warnings.iter().try_for_each(|warning| writeln!(f, "warning: {kind}/{name}: {warning}"))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn ready_for_an_earlier_generation_is_not_ready() {
        let ready = json!({"type": "Ready", "status": "True", "reason": "Applied", "message": "",
            "lastTransitionTime": "2026-01-01T00:00:00Z"});
        let status = Status::deserialize(json!({"observedGeneration": 1, "conditions": [ready]})).unwrap();
        assert!(Readiness::of(Some(&status), Some(1)).ready);
        assert!(!Readiness::of(Some(&status), Some(2)).ready);
    }
}
