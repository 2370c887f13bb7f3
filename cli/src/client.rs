//! The VPN client's commands, which need no cluster, no root and no kernel module.

mod forwards;
pub mod profiles;
mod store;

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use futures::future::select_all;

use self::forwards::{Forward, Ports};
use self::store::{Lease, Store};
use crate::client_config::Config;
use crate::output::Output;
use crate::tunnel::Tunnel;
use crate::{duration, signals};

#[derive(Debug, Args)]
pub struct Dial {
    /// The profile to use, by its name or its tenant [default: the active one]
    #[arg(long, env = "POSTERN_PROFILE", value_name = "NAME")]
    profile: Option<String>,
    /// How long to wait for the gateway's handshake
    #[arg(long, default_value = "12s", value_parser = duration::parse, value_name = "TIME")]
    timeout: Duration,
}

impl Dial {
    fn load(&self) -> Result<(String, Config, Lease)> {
        let store = Store::of_user()?;
        let name = store.choose(self.profile.as_deref())?;
        let config = store.load(&name)?.config.parse().with_context(|| format!("the profile {name} is damaged"))?;
        let lease = store.lease(&name)?;
        Ok((name, config, lease))
    }
}

#[derive(Debug, Args)]
pub struct HoldTunnel {
    #[command(flatten)]
    dial: Dial,
    /// Exit once the gateway has answered
    #[arg(long)]
    once: bool,
}

impl HoldTunnel {
    pub async fn run(self, out: &mut dyn Write) -> Result<()> {
        let (name, config, _lease) = self.dial.load()?;
        let tunnel = Tunnel::open(&config, self.dial.timeout).await?;
        let stop = signals::stop()?;
        let addresses: Vec<_> = config.addresses.iter().map(ToString::to_string).collect();
        writeln!(out, "{name}: connected to {} as {}", tunnel.endpoint(), addresses.join(" and "))?;
        for service in &config.services {
            writeln!(out, "  {} at {}", service.name, service.address)?;
        }
        if !self.once {
            writeln!(out, "Only `postern proxy` lets other programs use the tunnel. Ctrl-C ends it.")?;
            out.flush()?;
            stop.await;
        }
        Ok(())
    }
}

#[derive(Debug, Args)]
pub struct Proxy {
    #[command(flatten)]
    dial: Dial,
    #[command(flatten)]
    ports: Ports,
    #[command(flatten)]
    output: Output,
}

impl Proxy {
    pub async fn run(self, out: &mut dyn Write) -> Result<()> {
        let (_, config, _lease) = self.dial.load()?;
        // A taken port is found at once, and a silent gateway only after a while.
        let forwards = self.ports.bind(&config)?;
        let tunnel = Tunnel::open(&config, self.dial.timeout).await?;
        let stop = signals::stop()?;
        self.output.format.print(out, &forwards)?;
        let serving = forwards.0.iter().map(|forward| Box::pin(serve(forward, &tunnel)));
        tokio::select! {
            _ = select_all(serving) => {}
            () = stop => {}
        }
        tunnel.close().await;
        Ok(())
    }
}

async fn serve(forward: &Forward, tunnel: &Tunnel) {
    /// Running out of file descriptors fails every `accept` until a connection ends.
    const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);
    loop {
        match forward.listener.accept().await {
            Ok((stream, _)) => {
                let (name, target) = (forward.name.clone(), forward.target);
                let carried = tunnel.carry(stream, target);
                tokio::spawn(async move {
                    if let Err(error) = carried.await {
                        eprintln!("{name}: {target}: {error}");
                    }
                });
            }
            Err(error) => {
                eprintln!("{}: cannot accept a connection: {error}", forward.name);
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}
