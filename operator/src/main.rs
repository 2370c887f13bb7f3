//! `postern-operator`: compiles users' objects into Plans, and folds the nodes' reports into their conditions.

mod allocate;
mod compile;
mod controller;
mod deliver;
mod inputs;
mod keys;
mod leader;
mod lifting;
mod metrics;
mod objects;
mod publish;
mod settings;
mod status;
mod taints;
mod turns;
mod uninstall;

use anyhow::Context;
use clap::Parser;
use postern_runtime::Readiness;
use prometheus_client::registry::Registry;

use crate::metrics::Metrics;
use crate::settings::{Command, Settings};

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let mut settings = Settings::parse();
    settings.process.start_logging()?;
    settings.find_cluster_dns();
    let terminated = postern_runtime::terminated()?;
    let client = postern_runtime::client().await.context("finding the API server")?;
    if let Some(Command::Uninstall) = settings.command {
        return uninstall::run(&client, &settings).await;
    }

    let mut registry = Registry::with_prefix("postern");
    let metrics = Metrics::register(&mut registry);
    let readiness = Readiness::default();
    settings.process.serve(registry, readiness.clone()).await?;

    let lead = || controller::run(&client, &settings, &metrics);
    leader::campaign(&client, &settings, &metrics, &readiness, terminated, lead).await;
    Ok(())
}
