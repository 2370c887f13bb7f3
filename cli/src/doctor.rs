//! `postern doctor`.

mod nodes;
mod services;
mod tenants;

use std::fmt;
use std::io::Write;

use anyhow::Result;
use clap::Args;
use k8s_openapi::api::core::v1::{Namespace, Node, Pod};
use k8s_openapi::api::rbac::v1::ClusterRole;
use kube::{Api, ResourceExt};
use postern_crds::v1alpha1::NodeReport;
use serde::Serialize;

use crate::cluster::{Access, list_all};
use crate::inventory::{Facts, Inventory};
use crate::output::{Output, cell, count, table};

#[derive(Debug, Args)]
#[command(after_help = "Exit codes: 0 no error found, 1 an error found, 2 could not look.")]
pub struct Doctor {
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Serialize)]
struct Diagnosis {
    nodes: Vec<nodes::Summary>,
    findings: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Severity {
    /// Something is not enforced.
    Error,
    /// Something could be got around, or cannot be told from here.
    Warning,
}

#[derive(Debug, Serialize)]
struct Finding {
    severity: Severity,
    /// Such as `node/web-1`.
    subject: String,
    problem: String,
    remedy: String,
}

impl Severity {
    fn of(self, subject: &str, problem: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding { severity: self, subject: subject.into(), problem: problem.into(), remedy: remedy.into() }
    }
}

impl Doctor {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let client = access.connect().await?;
        let mut inventory = Inventory::fetch(&client, &Facts::default()).await?;
        inventory.fetch_tenant(&client, None).await?;
        let nodes: Vec<Node> = list_all(Api::all(client.clone())).await?;
        let reports: Vec<NodeReport> = list_all(Api::all(client.clone())).await?;
        let namespaces: Vec<Namespace> = list_all(Api::all(client.clone())).await?;
        inventory.services = list_all(Api::all(client.clone())).await?;
        // Whoever may not read the role cannot mend it either.
        let edit_role = Api::<ClusterRole>::all(client).get("edit").await.ok();

        let mut findings = Vec::from_iter(operator(&inventory));
        let remedy = "start the operator, or run this as a user who may read Plans";
        findings.extend(inventory.gaps.iter().map(|gap| Severity::Warning.of("cluster", gap, remedy)));
        let nodes = nodes::examine(&nodes, &reports, &inventory, &mut findings);
        findings.extend(tenants::examine(&namespaces, &inventory));
        findings.extend(services::examine(&inventory, edit_role.as_ref()));
        findings.sort_by_key(|finding| finding.severity);
        let is_well = findings.iter().all(|finding| finding.severity == Severity::Warning && !self.strict);
        self.output.format.print(out, &Diagnosis { nodes, findings })?;
        Ok(is_well)
    }
}

/// The pods of one of Postern's components. Any tenant could copy the labels, but not into an exempt namespace.
fn component<'a>(inventory: &'a Inventory, name: &'a str) -> impl Iterator<Item = &'a Pod> {
    inventory.pods.iter().filter(move |pod| {
        let label = |key: &str| pod.labels().get(key).map(String::as_str);
        (label("app.kubernetes.io/name"), label("app.kubernetes.io/component")) == (Some("postern"), Some(name))
            && pod.metadata.deletion_timestamp.is_none()
            && inventory.is_exempt(&pod.namespace().unwrap_or_default())
    })
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

fn operator(inventory: &Inventory) -> Option<Finding> {
    (!component(inventory, "operator").any(is_ready)).then(|| {
        Severity::Error.of(
            "operator",
            "no replica is ready, so no change reaches the nodes",
            "kubectl describe pods -A -l app.kubernetes.io/name=postern,app.kubernetes.io/component=operator",
        )
    })
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.nodes.iter().map(|node| {
            let tables = node.tables_locked.map(|locked| if locked { "locked" } else { "repaired" });
            [
                node.name.clone(),
                cell(node.role.as_ref()),
                cell(node.kernel.as_ref()),
                node.daemon.into(),
                cell(tables),
                cell(node.wireguard.as_ref()),
            ]
        });
        table(f, ["NODE", "ROLE", "KERNEL", "DAEMON", "TABLES", "WIREGUARD"], rows, "The cluster has no nodes.")?;
        for Finding { severity, subject, problem, remedy } in &self.findings {
            let severity = if *severity == Severity::Error { "error" } else { "warning" };
            writeln!(f, "\n{severity}: {subject}: {problem}\n  mend: {remedy}")?;
        }
        let errors = self.findings.iter().filter(|finding| finding.severity == Severity::Error).count();
        writeln!(f, "\n{}, {}", count(errors, "error"), count(self.findings.len() - errors, "warning"))
    }
}
