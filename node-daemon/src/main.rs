//! `postern-node`.

use std::sync::Arc;

use anyhow::{Context, bail};
use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use postern_node::daemon::Daemon;
use postern_node::daemon::cleanup;
use postern_node::desired;
use postern_node::desired::Queries;
use postern_node::flows::{self, Tally};
use postern_node::metrics::Metrics;
use postern_node::network::wireguard::Implementation;
use postern_node::network::{Network, TunnelKeys, Tunnels};
use postern_node::report;
use postern_node::rules::enforcer::Enforcer;
use postern_node::rules::nft::Nftables;
use postern_node::rules::saved::{self, Restored};
use postern_node::settings::{Command, CommandLine, Folders, Settings};
use postern_runtime::Readiness;
use prometheus_client::registry::Registry;

fn main() -> anyhow::Result<()> {
    let line = CommandLine::parse();
    match line.command {
        Some(Command::Restore(folders)) => restore(&folders),
        Some(Command::Cleanup(folders)) => clean_up(&folders),
        None => run(&line.settings),
    }
}

// The main thread talks to the kernel and may block. The one worker keeps the network and the probes going.
#[tokio::main(worker_threads = 1)]
async fn run(settings: &Settings) -> anyhow::Result<()> {
    settings.process.start_logging()?;
    if settings.folders.pod_namespaces.is_some() {
        // Each pod with rules of its own takes a dozen sockets.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most).context("raising the limit of open files")?;
    }
    let terminated = postern_runtime::terminated()?;
    let mut registry = Registry::with_prefix("postern");
    let tally = Arc::new(Tally::default());
    let mut daemon = Daemon::open(settings, Metrics::register(&mut registry), Arc::clone(&tally))?;
    let client = postern_runtime::client().await.context("finding the API server")?;
    let readiness = Readiness::default();
    settings.process.serve(registry, readiness.clone()).await?;

    let (reports, to_publish) = tokio::sync::watch::channel(None);
    tokio::spawn(report::publish(client.clone(), settings.node_name.clone(), to_publish));
    tokio::spawn(flows::publish(client.clone(), settings.node_name.clone(), tally));
    let (queries, answers) = Queries::open(&client, &settings.node_name);
    let events = futures::stream::select(desired::watch_all(&client, &settings.node_name), answers);
    tokio::select! {
        ended = daemon.run(events, queries, reports, readiness) => ended?,
        () = terminated => {}
    }
    daemon.stop();
    Ok(())
}

fn restore(folders: &Folders) -> anyhow::Result<()> {
    let mut enforcer = Enforcer::new(Nftables::open(true).context("opening nftables")?);
    match saved::restore(&mut enforcer, &folders.saved())? {
        Restored::Done => println!("the saved rules are in force"),
        Restored::NotNeeded => println!("Postern's tables exist already, and are left as they are"),
        Restored::NothingSaved => println!("nothing is saved"),
        Restored::Ignored(reason) => bail!("{reason}"),
    }
    Ok(())
}

fn clean_up(folders: &Folders) -> anyhow::Result<()> {
    let tunnels = Tunnels::new(TunnelKeys { file: None, implementation: Implementation::Auto });
    let mut network = Network::open(tunnels)?.remembering_in(folders);
    cleanup::clean_up(&mut Nftables::open(true).context("opening nftables")?, &mut network, folders)?;
    println!("nothing of Postern's is left on this node");
    Ok(())
}
