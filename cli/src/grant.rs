//! `postern grant`.

use std::fmt;
use std::io::Write;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use postern_crds::federation::{FederationGrant, TOKEN_KEY};
use serde::Serialize;
use serde_json::json;

use crate::cluster::{Access, list_all, namespaced};
use crate::inventory::{Facts, Inventory};
use crate::output::{Output, table};
use crate::rollout::{Patience, delivered};

#[derive(Debug, Subcommand)]
pub enum Grant {
    /// Print a grant's bearer token
    Token(Named),
    /// End a grant for good
    Revoke(Named),
    /// List the live grants that are too wide or about to expire; exit 1 if there are any
    Findings(ListFindings),
}

#[derive(Debug, Args)]
pub struct Named {
    name: String,
    #[command(flatten)]
    patience: Patience,
}

impl Grant {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        match self {
            Self::Token(grant) => {
                let token = grant.token(&access.connect().await?).await;
                writeln!(out, "{}", token.with_context(|| format!("cannot get the token of {}", grant.name))?)?;
            }
            Self::Revoke(grant) => {
                grant.revoke(&access.connect().await?).await?;
                writeln!(out, "FederationGrant/{} is revoked", grant.name)?;
            }
            Self::Findings(command) => return command.run(access, out).await,
        }
        Ok(true)
    }
}

impl Named {
    async fn token(&self, client: &Client) -> Result<String> {
        let api = Api::<FederationGrant>::default_namespaced(client.clone());
        let secret = |grant: &FederationGrant| grant.status.as_ref()?.token_secret.clone();
        let mut grant = api.get(&self.name).await?;
        ensure!(!grant.spec.revoked, "the grant is revoked");
        ensure!(grant.grant()?.is_live(SystemTime::now()), "the grant has expired");
        if secret(&grant).is_none() {
            grant = self.patience.until_ready(api, &grant).await?;
        }
        delivered(client, secret(&grant).as_deref(), TOKEN_KEY).await
    }

    async fn revoke(&self, client: &Client) -> Result<()> {
        let (name, api) = (&self.name, Api::<FederationGrant>::default_namespaced(client.clone()));
        let revoked = api.patch(name, &PatchParams::default(), &Patch::Merge(json!({"spec": {"revoked": true}}))).await;
        let revoked = revoked.with_context(|| format!("cannot revoke the grant {name}"))?;
        let ready = self.patience.until_ready(api, &revoked).await;
        ready.map(drop).with_context(|| format!("the grant {name} is revoked, but that is not in force on every node"))
    }
}

#[derive(Debug, Args)]
pub struct ListFindings {
    /// Those of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Read all grants of this file or folder instead of a cluster's; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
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

#[derive(Serialize)]
struct Findings(Vec<Finding>);

impl ListFindings {
    async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let objects: Vec<FederationGrant> = if self.files.is_empty() {
            let client = access.connect().await?;
            list_all(namespaced(&client, (!self.all_namespaces).then(|| client.default_namespace()))).await?
        } else {
            Inventory::read(&self.files, access.offline_namespace(), &Facts::default())?.grants
        };
        let mut findings = Findings(Vec::new());
        // One that cannot be compiled allows nothing.
        for grant in objects.iter().filter_map(|object| object.grant().ok()) {
            let expires_at = grant.expires.try_into()?;
            findings.0.extend(grant.findings(SystemTime::now()).into_iter().map(|finding| Finding {
                namespace: grant.namespace.clone(),
                name: grant.name.clone(),
                peer: grant.peer.clone(),
                expires_at,
                code: finding.code(),
                message: finding.message(),
            }));
        }
        self.output.format.print(out, &findings)?;
        Ok(findings.0.is_empty())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.0.iter().map(|it| {
            let expiry = format!("{:.0}", it.expires_at);
            [it.namespace.clone(), it.name.clone(), it.peer.clone(), expiry, it.code.into(), it.message.into()]
        });
        table(f, ["NAMESPACE", "NAME", "PEER", "EXPIRES", "FINDING", "ADVICE"], rows, "No findings.")
    }
}
