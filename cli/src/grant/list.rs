//! `postern grant list` and `postern grant findings`.

use std::fmt;
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Result;
use clap::Args;
use jiff::Timestamp;
use kube::ResourceExt;
use postern_crds::federation::FederationGrant;
use postern_crds::status::ACTIVE;
use serde::Serialize;

use crate::cluster::{Access, is_forbidden, list_all, namespaced};
use crate::inventory::{Facts, Inventory};
use crate::output::{Output, cell, in_scope, table};
use crate::status::Readiness;

#[derive(Debug, Args)]
pub struct Scope {
    /// Fail if you may not list every namespace, instead of showing your own
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Args)]
pub struct ListFindings {
    /// Read all grants of this file or folder instead of a cluster's; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    scope: Scope,
}

#[derive(Serialize)]
#[serde(transparent)]
struct Listing<Row> {
    rows: Vec<Row>,
    /// The one namespace that was looked at.
    #[serde(skip)]
    namespace: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    namespace: Option<String>,
    name: String,
    #[serde(flatten)]
    readiness: Readiness,
    state: Option<String>,
    peer: String,
    resource_kind: String,
    resource_id: Option<String>,
    permission_scopes: Vec<String>,
    expires_at: Option<Timestamp>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Finding {
    namespace: String,
    name: String,
    peer: String,
    expires_at: Timestamp,
    code: &'static str,
    message: &'static str,
}

impl Scope {
    /// The grants of the namespace that `-n` names, or else all that the user may see.
    async fn grants(&self, access: &Access) -> Result<Listing<FederationGrant>> {
        let client = access.connect().await?;
        let mut namespace = if self.all_namespaces { None } else { access.namespace.as_deref() };
        let mut listed = list_all(namespaced(&client, namespace)).await;
        if namespace.is_none() && !self.all_namespaces && listed.as_ref().is_err_and(is_forbidden) {
            namespace = Some(client.default_namespace());
            eprintln!("note: you may not list other namespaces' grants");
            listed = list_all(namespaced(&client, namespace)).await;
        }
        Ok(Listing { rows: listed?, namespace: namespace.map(Into::into) })
    }

    pub async fn list(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let Listing { rows, namespace } = self.grants(access).await?;
        self.output.format.print(out, &Listing { rows: rows.iter().map(Summary::of).collect(), namespace })
    }
}

impl Summary {
    fn of(object: &FederationGrant) -> Self {
        let status = object.status.as_ref().map(|status| &status.common);
        let spec = &object.spec;
        let scopes = spec.permission_scopes.iter().map(|&scope| postern_policy::federation::Scope::from(scope));
        Self {
            namespace: object.namespace(),
            name: object.name_any(),
            readiness: Readiness::of(status, object.metadata.generation),
            state: status.and_then(|status| status.condition(ACTIVE)).map(|active| active.reason.clone()),
            peer: spec.peer.clone(),
            resource_kind: spec.resource_kind.clone(),
            resource_id: spec.resource_id.clone(),
            permission_scopes: scopes.map(|scope| scope.name().to_owned()).collect(),
            expires_at: object.grant().ok().and_then(|grant| grant.expires.try_into().ok()),
        }
    }
}

impl ListFindings {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let Listing { rows: objects, namespace } = if self.files.is_empty() {
            self.scope.grants(access).await?
        } else {
            let inventory = Inventory::read(&self.files, access.offline_namespace(), &Facts::default())?;
            Listing { rows: inventory.grants, namespace: None }
        };
        let mut findings = Listing { rows: Vec::new(), namespace };
        // One that cannot be compiled allows nothing.
        for grant in objects.iter().filter_map(|object| object.grant().ok()) {
            let expires_at = grant.expires.try_into()?;
            findings.rows.extend(grant.findings(SystemTime::now()).into_iter().map(|finding| Finding {
                namespace: grant.namespace.clone(),
                name: grant.name.clone(),
                peer: grant.peer.clone(),
                expires_at,
                code: finding.code(),
                message: finding.message(),
            }));
        }
        self.scope.output.format.print(out, &findings)?;
        Ok(findings.rows.is_empty())
    }
}

impl fmt::Display for Listing<Summary> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.rows.iter().map(|it| {
            [
                cell(it.namespace.as_ref()),
                it.name.clone(),
                it.readiness.word(),
                cell(it.state.as_ref()),
                it.peer.clone(),
                format!("{}/{}", it.resource_kind, it.resource_id.as_deref().unwrap_or("*")),
                it.permission_scopes.join(","),
                cell(it.expires_at.map(|time| format!("{time:.0}"))),
            ]
        });
        let header = ["NAMESPACE", "NAME", "STATUS", "STATE", "PEER", "RESOURCE", "SCOPES", "EXPIRES"];
        table(f, header, rows, &in_scope("No grants", self.namespace.as_deref()))
    }
}

impl fmt::Display for Listing<Finding> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.rows.iter().map(|it| {
            let expiry = format!("{:.0}", it.expires_at);
            [it.namespace.clone(), it.name.clone(), it.peer.clone(), expiry, it.code.into(), it.message.into()]
        });
        let header = ["NAMESPACE", "NAME", "PEER", "EXPIRES", "FINDING", "ADVICE"];
        table(f, header, rows, &in_scope("No findings", self.namespace.as_deref()))
    }
}
