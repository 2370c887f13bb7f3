//! `postern peer`.

mod create;
mod handover;
mod list;
mod rights;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use kube::api::DeleteParams;
use kube::{Api, Client};
use postern_crds::WireGuardPeer;
use postern_crds::peer::CONFIG_KEY;
use postern_policy::{PublicKey, SecretKey};
use x25519_dalek::StaticSecret;

use self::handover::Handover;
use crate::client_config;
use crate::cluster::Access;
use crate::object_name::ObjectName;
use crate::rollout::delivered;

#[derive(Debug, Subcommand)]
pub enum Peer {
    /// Make a key here and a peer for it, and print the complete configuration, once
    Create(create::Create),
    /// List the peers
    #[command(alias = "ls")]
    List(list::List),
    /// Print a peer's present configuration, which lacks the private key unless you give it
    Config(ShowConfig),
    /// Delete peers, which cuts them off
    Delete {
        #[arg(value_name = "[NS/]NAME", required = true)]
        names: Vec<ObjectName>,
    },
}

impl Peer {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        match self {
            Self::Create(command) => {
                let client = access.connect_in(command.peer.namespace.as_deref()).await?;
                command.run(&client, out).await
            }
            Self::List(command) => command.run(&access.connect().await?, out).await,
            Self::Config(command) => {
                let client = access.connect_in(command.peer.namespace.as_deref()).await?;
                command.run(&client, out).await
            }
            Self::Delete { names } => {
                let client = access.connect().await?;
                for peer @ ObjectName { name, .. } in &names {
                    let api =
                        Api::<WireGuardPeer>::namespaced(client.clone(), peer.namespace(client.default_namespace()));
                    let deleted = api.delete(name, &DeleteParams::default()).await;
                    deleted.with_context(|| format!("cannot delete the peer {name}"))?;
                    writeln!(out, "WireGuardPeer/{name} deleted")?;
                }
                Ok(())
            }
        }
    }
}

#[derive(Debug, Args)]
pub struct ShowConfig {
    #[arg(value_name = "[NS/]NAME")]
    peer: ObjectName,
    /// A file with the peer's private key, alone or in an earlier configuration; - for standard input
    #[arg(long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    #[command(flatten)]
    handover: Handover,
}

impl ShowConfig {
    async fn run(self, client: &Client, out: &mut dyn Write) -> Result<()> {
        let name = &self.peer.name;
        let peer = peers(client).get(name).await.with_context(|| format!("cannot get the peer {name}"))?;
        let mut text = stored_config(client, &peer).await?;
        if let Some(path) = &self.private_key {
            let key = private_key_in(&client_config::read(path)?);
            let key = key.with_context(|| format!("{} holds no private key", path.display()))?;
            ensure!(peer.spec.public_key.parse() == Ok(public_key(&key)), "that is not the private key of {name}");
            text = with_private_key(&text, &key)?;
        } else {
            ensure!(!self.handover.qr, "a device cannot use a code without the key: give --private-key");
        }
        self.handover.open()?.give(&peer, &text, out)
    }
}

fn peers(client: &Client) -> Api<WireGuardPeer> {
    Api::default_namespaced(client.clone())
}

fn public_key(private: &SecretKey) -> PublicKey {
    PublicKey(x25519_dalek::PublicKey::from(&StaticSecret::from(private.bytes())).to_bytes())
}

async fn stored_config(client: &Client, peer: &WireGuardPeer) -> Result<String> {
    delivered(client, peer.status.as_ref().and_then(|status| status.config_secret.as_deref()), CONFIG_KEY).await
}

fn key_section(key: &SecretKey) -> String {
    format!("[Interface]\nPrivateKey = {}\n", key.reveal())
}

/// The Secret is parsed too, so that what is printed is known to work.
fn with_private_key(stored: &str, key: &SecretKey) -> Result<String> {
    let complete = stored.replacen("[Interface]\n", &key_section(key), 1);
    complete.parse::<client_config::Config>().context("the peer's Secret does not hold a usable configuration")?;
    Ok(complete)
}

fn private_key_in(text: &str) -> Option<SecretKey> {
    text.lines().map(client_config::compact).find_map(|line| match line.split_once('=') {
        Some((name, value)) if name.eq_ignore_ascii_case("PrivateKey") => value.parse().ok(),
        _ => line.parse().ok(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMPLETE: &str = include_str!("../tests/manifests/laptop.conf");

    #[test]
    fn the_private_key_is_found_alone_or_in_a_configuration_and_goes_back_in_first_place() {
        let key = private_key_in(COMPLETE).unwrap();
        assert_eq!(private_key_in(&format!("{}\n", key.reveal())), Some(key.clone()));
        let stored = COMPLETE.replace(&key_section(&key), "[Interface]\n");
        assert_eq!(private_key_in(&stored), None);
        assert_eq!(with_private_key(&stored, &key).unwrap(), COMPLETE);
    }
}
