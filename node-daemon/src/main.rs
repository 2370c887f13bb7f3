//! `postern-node`.

use anyhow::Context;
use clap::Parser;
use postern_node::daemon::Daemon;
use postern_node::metrics::Metrics;
use postern_node::settings::Settings;
use postern_node::{intent, report};
use postern_runtime::Readiness;
use prometheus_client::registry::Registry;

// The main thread talks to the kernel and may block. The one worker keeps the network and the probes going.
#[tokio::main(worker_threads = 1)]
async fn main() -> anyhow::Result<()> {
    let settings = Settings::parse();
    settings.process.start_logging()?;
    let terminated = postern_runtime::terminated()?;
    let client = kube::Client::try_default().await.context("finding the API server")?;

    let mut registry = Registry::with_prefix("postern");
    let daemon = Daemon::open(&settings, Metrics::register(&mut registry))?;
    let readiness = Readiness::default();
    settings.process.serve(registry, readiness.clone()).await?;

    let (reports, to_publish) = tokio::sync::watch::channel(None);
    tokio::spawn(report::publish(client.clone(), settings.node_name.clone(), to_publish));
    tokio::select! {
        ended = daemon.run(intent::watch_all(&client, &settings.node_name), reports, readiness) => Ok(ended?),
        // The rules stay in force.
        () = terminated => Ok(()),
    }
}
