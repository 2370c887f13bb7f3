//! `postern retry`.

use std::io::Write;

use anyhow::{Context, Result};
use clap::Args;
use jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use postern_crds::RETRY_ANNOTATION;
use serde_json::json;

use crate::cluster::Access;
use crate::kinds::Selection;

#[derive(Debug, Args)]
pub struct Retry {
    /// Such as tenantegressrule/cdn, ter/acme/cdn or fwp/guardrails
    #[arg(value_name = "KIND/[NS/]NAME", required = true)]
    objects: Vec<Selection>,
}

impl Retry {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let named = self.objects.into_iter().map(|Selection { kind, object }| {
            Ok((kind, object.with_context(|| format!("say which one: {}/NAME", kind.name()))?))
        });
        let named: Vec<_> = named.collect::<Result<_>>()?;
        let client = access.connect().await?;
        let patch = Patch::Merge(json!({"metadata": {"annotations": {RETRY_ANNOTATION: Timestamp::now()}}}));
        for (kind, named) in named {
            let name = &named.name;
            let object = format!("{}/{name}", kind.name());
            let api = kind.api(&client, Some(named.namespace(client.default_namespace())));
            api.patch(name, &PatchParams::default(), &patch).await.with_context(|| format!("cannot retry {object}"))?;
            writeln!(out, "{object} will be retried")?;
        }
        Ok(())
    }
}
