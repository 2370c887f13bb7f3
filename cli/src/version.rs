//! `postern version`.

use std::fmt;
use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;
use k8s_openapi::api::apps::v1::Deployment;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde::Serialize;

use crate::cluster::{Access, list};
use crate::errors::causes;
use crate::output::Output;

const OPERATOR: &str = "app.kubernetes.io/name=postern,app.kubernetes.io/component=operator";
const VERSION_LABEL: &str = "app.kubernetes.io/version";

#[derive(Debug, Args)]
pub struct ShowVersion {
    /// Do not ask the cluster
    #[arg(long)]
    client: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Versions {
    client: &'static str,
    cluster: Option<String>,
    /// Why the cluster's is not known.
    note: Option<String>,
}

impl ShowVersion {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let mut versions = Versions { client: env!("CARGO_PKG_VERSION"), cluster: None, note: None };
        if !self.client {
            match installed(access).await {
                Ok(version) => versions.cluster = Some(version),
                Err(error) => versions.note = Some(causes(&error)),
            }
        }
        self.output.format.print(out, &versions)
    }
}

async fn installed(access: &Access) -> Result<String> {
    let deployments = Api::<Deployment>::all(access.connect().await?);
    let operators = list(&deployments, ListParams::default().labels(OPERATOR)).await?;
    operators.iter().find_map(|it| it.labels().get(VERSION_LABEL).cloned()).context("Postern is not installed there")
}

impl fmt::Display for Versions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Client: {}", self.client)?;
        match (&self.cluster, &self.note) {
            (Some(version), _) => writeln!(f, "Cluster: {version}"),
            (None, Some(note)) => writeln!(f, "Cluster: unknown ({note})"),
            (None, None) => Ok(()),
        }
    }
}
