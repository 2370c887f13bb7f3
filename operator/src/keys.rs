//! The two keys that all others follow from. Each is made once, and lives in a Secret in Postern's namespace.

use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, PostParams};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_compiler::{GatewayKeys, Keys};
use postern_crds::federation::{AUTHZ_SECRET, AUTHZ_SECRET_KEY};
use postern_policy::SecretKey;
use postern_policy::federation::TokenKey;
use postern_runtime::{Change, watch};
use x25519_dalek::StaticSecret;

const GATEWAY_SECRET: &str = "postern-gateway";
const GATEWAY_SECRET_KEY: &str = "key";

pub struct KeyStore {
    keys: Keys,
    /// The Secrets that have not been looked for yet.
    unknown: Vec<&'static str>,
    changes: BoxStream<'static, (&'static str, Option<SecretKey>)>,
}

impl KeyStore {
    pub fn new(client: &Client, namespace: &str) -> Self {
        let api = Api::namespaced(client.clone(), namespace);
        let both = stream::select(
            keep(api.clone(), GATEWAY_SECRET, GATEWAY_SECRET_KEY),
            keep(api, AUTHZ_SECRET, AUTHZ_SECRET_KEY),
        );
        Self { keys: Keys::default(), unknown: vec![GATEWAY_SECRET, AUTHZ_SECRET], changes: both.boxed() }
    }

    pub fn current(&self) -> &Keys {
        &self.keys
    }

    pub fn is_synced(&self) -> bool {
        self.unknown.is_empty()
    }

    /// Waits for news of a key, such as one that a restore has put back. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        let Some((name, key)) = self.changes.next().await else { return std::future::pending().await };
        self.unknown.retain(|unknown| *unknown != name);
        if name == AUTHZ_SECRET {
            self.keys.token = key.map(TokenKey);
        } else {
            self.keys.gateway = key.map(GatewayKeys::new);
        }
    }
}

/// Watches one Secret, and makes it whenever it is missing. One that cannot be read is never replaced.
fn keep(
    api: Api<Secret>,
    name: &'static str,
    field: &'static str,
) -> impl Stream<Item = (&'static str, Option<SecretKey>)> {
    let read = move |secret: Secret| {
        let text = secret.data.and_then(|mut data| String::from_utf8(data.remove(field)?.0).ok()).unwrap_or_default();
        text.trim()
            .parse()
            .inspect_err(|error| tracing::error!(secret = name, field, %error, "the key cannot be read"))
            .ok()
    };
    watch(api.clone(), Config::default().fields(&format!("metadata.name={name}")), read).map(move |change| {
        let found = match change {
            Change::Upsert(_, key) => Some(key),
            Change::Replace(mut all) => all.pop().map(|(_, key)| key),
            Change::Remove(..) => None,
        };
        if found.is_none() {
            tokio::spawn(create(api.clone(), name, field));
        }
        (name, found.flatten())
    })
}

async fn create(api: Api<Secret>, name: &str, field: &str) {
    let secret = Secret {
        metadata: ObjectMeta { name: Some(name.into()), ..ObjectMeta::default() },
        string_data: Some([(field.into(), SecretKey::new(StaticSecret::random().to_bytes()).reveal())].into()),
        ..Secret::default()
    };
    loop {
        match api.create(&PostParams::default(), &secret).await {
            Ok(_) => return tracing::info!(secret = name, "made a new key"),
            Err(kube::Error::Api(status)) if status.is_already_exists() => return,
            Err(error) => tracing::warn!(secret = name, %error, "storing a new key failed"),
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}
