//! Finding and merging kubeconfig files by kubectl's rules.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use kube::config::{Kubeconfig, KubeconfigError, NamedContext};

/// `None`: there is no file, so this may be a pod. As in kubectl, only a file that a flag names must exist.
pub fn read(chosen: Option<&Path>) -> Result<Option<Kubeconfig>> {
    if let Some(path) = chosen {
        return read_file(path).map(Some);
    }
    let paths: Vec<PathBuf> = match env::var_os("KUBECONFIG").filter(|list| !list.is_empty()) {
        Some(list) => env::split_paths(&list).collect(),
        None => env::home_dir().map(|home| home.join(".kube").join("config")).into_iter().collect(),
    };
    let mut merged: Option<Kubeconfig> = None;
    for path in paths.iter().filter(|path| path.exists()) {
        let next = read_file(path)?;
        merged = Some(merged.unwrap_or_default().merge(next).context("the kubeconfig files cannot be merged")?);
    }
    Ok(merged)
}

fn read_file(path: &Path) -> Result<Kubeconfig> {
    Kubeconfig::read_from(path).map_err(|error| match error {
        KubeconfigError::ReadConfig(cause, _) => anyhow!("cannot read {}: {cause}", path.display()),
        // The parser's own message quotes the file, which holds keys.
        _ => anyhow!("{} is not a kubeconfig file: `kubectl config view` says why", path.display()),
    })
}

/// The `proxy-url` of a context's cluster.
pub fn proxy_url(kubeconfig: &Kubeconfig, context: &NamedContext) -> Option<String> {
    let context = context.context.as_ref()?;
    let cluster = kubeconfig.clusters.iter().find(|it| it.name == context.cluster)?.cluster.as_ref()?;
    cluster.proxy_url.clone().filter(|url| !url.is_empty())
}
