//! `postern-operator`: compiles users' objects into Plans, and folds the nodes' reports into their conditions.

mod allocate;
mod backlog;
mod controller;
mod errors;
mod event;
mod flows;
mod keys;
mod leader;
mod metrics;
mod options;
mod provision;
mod publish;
mod secrets;
mod status;
mod taints;
mod termination;
mod uninstall;
mod watches;
mod write_limiter;

use anyhow::Context;
use clap::Parser;
use postern_runtime::Readiness;
use prometheus_client::registry::Registry;

use crate::metrics::Metrics;
use crate::options::{Command, Options};

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    options.process.start_logging()?;
    let settings = options.settings();
    let terminated = postern_runtime::terminated()?;
    let client = postern_runtime::client().await.context("finding the API server")?;
    if let Some(Command::Uninstall) = options.command {
        return uninstall::run(&client, &settings, &options.identity).await;
    }

    let mut registry = Registry::with_prefix("postern");
    let metrics = Metrics::register(&mut registry);
    let readiness = Readiness::default();
    options.process.serve(registry, readiness.clone()).await?;

    let lead = || controller::run(&client, &settings, &options.identity, &metrics);
    leader::campaign(&client, &options, &metrics, &readiness, terminated, lead).await;
    Ok(())
}
