//! `postern bridge`.

mod list;

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use kube::api::{Patch, PatchParams};
use kube::{Api, ResourceExt};
use postern_crds::federation::NetworkBridge;
use postern_policy::federation::BridgeState::{self, Active, Proposed, Revoked, Suspended};
use serde_json::json;

use crate::cluster::{Access, CONFLICT, refusal};
use crate::output::Output;
use crate::rollout::Patience;

/// The operator's writes of the status can come between our read and our write.
const ATTEMPTS: usize = 5;

#[derive(Debug, Subcommand)]
pub enum Bridge {
    /// List the bridges
    #[command(alias = "ls")]
    List(Output),
    #[command(flatten)]
    Change(Change),
}

#[derive(Debug, Subcommand)]
pub enum Change {
    /// Make a Proposed bridge Active
    Accept(Move),
    /// Stop an Active bridge's traffic, until it is resumed
    Suspend(Move),
    /// Make a Suspended bridge Active again
    Resume(Move),
    /// Stop a bridge's traffic for good
    Revoke(Move),
}

#[derive(Debug, Args)]
pub struct Move {
    name: String,
    /// Why, for the record
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
    #[command(flatten)]
    patience: Patience,
}

impl Bridge {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        match self {
            Self::List(output) => list::run(&access.connect().await?, &output, out).await,
            Self::Change(change) => change.run(access, out).await,
        }
    }
}

impl Change {
    async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let (Self::Accept(wish) | Self::Suspend(wish) | Self::Resume(wish) | Self::Revoke(wish)) = &self;
        let (name, api) = (&wish.name, Api::<NetworkBridge>::all(access.connect().await?));
        let moved = self.apply(&api, wish).await.with_context(|| format!("cannot change the bridge {name}"))?;
        let state = BridgeState::from(moved.spec.state);
        let ready = wish.patience.until_ready(api, &moved).await;
        ready.with_context(|| format!("the bridge {name} is {state}, but that is not in force on every node"))?;
        Ok(writeln!(out, "NetworkBridge/{name} is {state}")?)
    }

    async fn apply(&self, api: &Api<NetworkBridge>, wish: &Move) -> Result<NetworkBridge> {
        for _ in 0..ATTEMPTS {
            let bridge = api.get(&wish.name).await?;
            let state = self.next(bridge.spec.state.into())?;
            if state == bridge.spec.state.into() && wish.reason.is_none() {
                return Ok(bridge);
            }
            let version = bridge.resource_version();
            let patch =
                json!({"metadata": {"resourceVersion": version}, "spec": {"state": state, "reason": wish.reason}});
            match api.patch(&wish.name, &PatchParams::default(), &Patch::Merge(patch)).await {
                Err(error) if refusal(&error) == Some(CONFLICT) => {}
                patched => return Ok(patched?),
            }
        }
        bail!("somebody else keeps changing it")
    }

    /// The API server cannot tell accepting from resuming, and a script that resumes must never accept a stranger.
    fn next(&self, now: BridgeState) -> Result<BridgeState> {
        let next = match (self, now) {
            (Self::Accept(_), Suspended) => bail!("it is Suspended: use `postern bridge resume`"),
            (Self::Resume(_), Proposed) => bail!("it is Proposed: use `postern bridge accept`"),
            (Self::Accept(_) | Self::Resume(_), _) => Active,
            (Self::Suspend(_), _) => Suspended,
            (Self::Revoke(_), _) => Revoked,
        };
        ensure!(now.may_become(next), "{}", now.describe_moves());
        Ok(next)
    }
}
