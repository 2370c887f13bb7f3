//! Waiting until a change is in force, and reading what the operator then delivers.

use std::fmt::Debug;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::watch_object;
use kube::{Api, Client, Resource, ResourceExt};
use postern_crds::status::{STALLED, Status};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::duration;
use crate::errors::causes;
use crate::status::Readiness;

#[derive(Debug, Args)]
pub struct Patience {
    /// How long to wait for the nodes
    #[arg(long, default_value = "60s", value_parser = duration::parse, value_name = "TIME")]
    timeout: Duration,
}

impl Patience {
    /// Returns the object once it is Ready at the generation of `written` or a later one. Fails at once if it stalls.
    pub async fn until_ready<K>(&self, api: Api<K>, written: &K) -> Result<K>
    where
        K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Serialize + Send + 'static,
    {
        let mut last = "no word from the API server".to_owned();
        let watching = async {
            let mut versions = pin!(watch_object(api, &written.name_any()).default_backoff());
            while let Some(version) = versions.next().await {
                let object = match version {
                    Ok(object) => object.filter(|object| object.uid() == written.uid()).context("it was deleted")?,
                    Err(error) => {
                        last = causes(&error.into());
                        continue;
                    }
                };
                let generation = object.meta().generation.max(written.meta().generation);
                let status = Status::deserialize(&serde_json::to_value(&object)?["status"]).unwrap_or_default();
                let Readiness { ready, reason, message } = Readiness::of(Some(&status), generation);
                last = format!("{reason}: {message}");
                if ready {
                    return Ok(object);
                } else if status.observed_generation == generation && status.condition(STALLED).is_some() {
                    bail!("{last}");
                }
            }
            bail!("the watch has ended")
        };
        let outcome = tokio::time::timeout(self.timeout, watching).await;
        outcome.unwrap_or_else(|_| bail!("not Ready after {:?} ({last})", self.timeout))
    }
}

/// The text under `key` of the Secret that an object's status names.
pub async fn delivered(client: &Client, secret: Option<&str>, key: &str) -> Result<String> {
    let name = secret.context("its status names no Secret yet: see `postern status`")?;
    let secret = Api::<Secret>::default_namespaced(client.clone()).get(name).await;
    let data = secret.with_context(|| format!("cannot read the Secret {name}"))?.data;
    let text = data.and_then(|mut data| String::from_utf8(data.remove(key)?.0).ok());
    text.with_context(|| format!("the Secret {name} has no text under {key}"))
}
