//! Reaching the API server, as kubectl would.

mod kubeconfig;
mod oidc;
mod proxy;

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use k8s_openapi::NamespaceResourceScope;
use kube::api::ListParams;
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config, Resource};
use serde::de::DeserializeOwned;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE_SIZE: u32 = 500;

#[derive(Debug, Args)]
#[command(next_help_heading = "Cluster")]
pub struct Access {
    /// The namespace, which is the tenant [default: the context's]
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Access {
    /// The client's default namespace is the one that the user chose.
    pub async fn connect(&self) -> Result<Client> {
        self.connect_in(None).await
    }

    /// The client's default namespace is `namespace`, if an argument has named one.
    pub async fn connect_in(&self, namespace: Option<&str>) -> Result<Client> {
        let mut config = self.config().await.context("cannot tell which cluster to use")?;
        if oidc::needs_renewal(&config) {
            oidc::renew(self.kubeconfig.as_deref(), self.context.as_deref())?;
            config = self.config().await?;
        }
        config.connect_timeout = Some(CONNECT_TIMEOUT);
        if let Some(namespace) = namespace.or(self.namespace.as_deref()) {
            config.default_namespace = namespace.into();
        }
        let client = match config.proxy_url.take() {
            Some(proxy) => proxy::client(&config, &proxy),
            None => Client::try_from(config).map_err(Into::into),
        };
        client.context("cannot set up the connection to the cluster")
    }

    async fn config(&self) -> Result<Config> {
        let (mut config, proxy_url) = match kubeconfig::read(self.kubeconfig.as_deref())? {
            Some(file) if self.context.is_some() || !file.contexts.is_empty() => {
                let name = self.context.as_ref().or(file.current_context.as_ref()).filter(|name| !name.is_empty());
                let name = name.context("the kubeconfig has no current context: give --context")?;
                let context = file.contexts.iter().find(|it| it.name == *name);
                let context = context.with_context(|| format!("the kubeconfig has no context {name}"))?;
                let proxy_url = kubeconfig::proxy_url(&file, context);
                let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
                (Config::from_custom_kubeconfig(file, &options).await?, proxy_url)
            }
            _ => {
                let own_pod = if self.context.is_none() { Config::incluster().ok() } else { None };
                (own_pod.context("no kubeconfig has a context: set KUBECONFIG, or give --kubeconfig")?, None)
            }
        };
        config.proxy_url = proxy::choose(proxy_url, &config.cluster_url)?;
        Ok(config)
    }

    /// The namespace of manifests that name none. No kubeconfig is read, so that a result is the same on every machine.
    pub fn offline_namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or("default")
    }
}

/// With no namespace, the objects of all.
pub fn namespaced<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

/// Every object that `parameters` select, fetched in pages.
pub async fn list<K: Clone + Debug + DeserializeOwned>(api: &Api<K>, parameters: ListParams) -> kube::Result<Vec<K>> {
    let mut parameters = parameters.limit(PAGE_SIZE);
    let mut all = Vec::new();
    loop {
        let page = api.list(&parameters).await?;
        all.extend(page.items);
        parameters.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if parameters.continue_token.is_none() {
            return Ok(all);
        }
    }
}

pub async fn list_all<K>(api: Api<K>) -> Result<Vec<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned,
{
    let listed = list(&api, ListParams::default()).await;
    listed.map_err(|error| cannot_list(error, &K::plural(&())))
}

pub fn cannot_list(error: kube::Error, plural: &str) -> anyhow::Error {
    match refusal(&error) {
        Some(NOT_FOUND) => anyhow::anyhow!("the cluster does not know {plural}: is Postern installed there?"),
        _ => anyhow::Error::new(error).context(format!("cannot list {plural}")),
    }
}

pub const UNAUTHORIZED: u16 = 401;
pub const FORBIDDEN: u16 = 403;
pub const NOT_FOUND: u16 = 404;
pub const CONFLICT: u16 = 409;

pub fn is_forbidden(error: &anyhow::Error) -> bool {
    error.downcast_ref().and_then(refusal) == Some(FORBIDDEN)
}

/// The HTTP status, if the API server answered.
pub fn refusal(error: &kube::Error) -> Option<u16> {
    match error {
        kube::Error::Api(status) => Some(status.code),
        _ => None,
    }
}
