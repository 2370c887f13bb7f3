//! `postern grant`.

mod list;

use std::io::Write;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use postern_crds::federation::{FederationGrant, TOKEN_KEY};
use serde_json::json;

use crate::cluster::Access;
use crate::object_name::ObjectName;
use crate::rollout::{Patience, delivered};

#[derive(Debug, Subcommand)]
pub enum Grant {
    /// List the grants that you may see, or those of -n
    #[command(alias = "ls")]
    List(list::Scope),
    /// Print a grant's bearer token
    Token(Named),
    /// End a grant for good
    Revoke(Named),
    /// List the live grants that are too wide or about to expire; exit 1 if there are any
    Findings(list::ListFindings),
}

#[derive(Debug, Args)]
pub struct Named {
    #[arg(value_name = "[NS/]NAME")]
    object: ObjectName,
    #[command(flatten)]
    patience: Patience,
}

impl Grant {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        match self {
            Self::List(scope) => scope.list(access, out).await?,
            Self::Token(grant) => {
                let token = grant.token(&access.connect_in(grant.object.namespace.as_deref()).await?).await;
                writeln!(out, "{}", token.with_context(|| format!("cannot get the token of {}", grant.object.name))?)?;
            }
            Self::Revoke(grant) => {
                grant.revoke(&access.connect_in(grant.object.namespace.as_deref()).await?).await?;
                writeln!(out, "FederationGrant/{} is revoked", grant.object.name)?;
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
        let mut grant = api.get(&self.object.name).await?;
        ensure!(!grant.spec.revoked, "the grant is revoked");
        ensure!(grant.grant()?.is_live(SystemTime::now()), "the grant has expired");
        if secret(&grant).is_none() {
            grant = self.patience.until_ready(api, &grant).await?;
        }
        delivered(client, secret(&grant).as_deref(), TOKEN_KEY).await
    }

    async fn revoke(&self, client: &Client) -> Result<()> {
        let (name, api) = (&self.object.name, Api::<FederationGrant>::default_namespaced(client.clone()));
        let revoked = api.patch(name, &PatchParams::default(), &Patch::Merge(json!({"spec": {"revoked": true}}))).await;
        let revoked = revoked.with_context(|| format!("cannot revoke the grant {name}"))?;
        let ready = self.patience.until_ready(api, &revoked).await;
        ready.map(drop).with_context(|| format!("the grant {name} is revoked, but that is not in force on every node"))
    }
}
