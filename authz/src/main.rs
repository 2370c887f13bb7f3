//! `postern-authz`: answers proxies and tunnel servers from a cache of grants, bridges and policies.

mod options;

use std::sync::Arc;

use anyhow::Context;
use clap::Parser;
use postern_authz::{Feed, Metrics, Mounted, Server, Service};
use postern_runtime::Readiness;
use prometheus_client::registry::Registry;

use crate::options::Options;

/// A decision makes some twenty small allocations, and with many grants it gains from huge pages.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let settings = Mounted::settings_file(&options.settings)?;
    if options.check {
        print!("{}", serde_saphyr::to_string(&**settings.current())?);
        return Ok(());
    }
    options.process.start_logging()?;
    let terminated = postern_runtime::terminated()?;
    let key = Mounted::token_key(&options.token_key)?;
    let tls = options.tls.load()?;
    let client = postern_runtime::client().await.context("finding the API server")?;

    let mut registry = Registry::with_prefix("postern");
    let metrics = Metrics::register(&mut registry);
    let readiness = Readiness::default();
    options.process.serve(registry, readiness.clone()).await?;
    settings.keep_current(&metrics);
    key.keep_current(&metrics);
    if let Some(tls) = &tls {
        tls.keep_current(&metrics);
    }

    // An empty cache would allow every forwarding check, so nothing listens until it is full.
    let mut terminated = std::pin::pin!(terminated);
    let (objects, watches) = tokio::select! {
        synced = Feed::new(&metrics).follow(client) => synced,
        () = &mut terminated => return Ok(()),
    };
    let service = Arc::new(Service { settings, key, objects, metrics: metrics.clone() });
    let routes = Arc::clone(&service).routes();
    let listener = Server::listen(options.serve).await.with_context(|| format!("listening on {}", options.serve))?;
    tracing::info!(address = %listener.local_addr()?, tls = tls.is_some(), "serving decisions");
    readiness.set(true);
    tokio::select! {
        () = Server { routes, tls, limits: options.limits, metrics }.run_for(service, listener, terminated) => Ok(()),
        () = watches => anyhow::bail!("the watches have ended"),
    }
}
