//! `postern peer create`. However it ends, there is no peer whose private key nobody has.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use jiff::{Timestamp, Unit};
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Client, ResourceExt};
use postern_crds::federation::Expiry;
use postern_crds::fields::KeyText;
use postern_crds::{WireGuardPeer, WireGuardPeerSpec};
use postern_policy::SecretKey;
use x25519_dalek::StaticSecret;

use super::handover::{Handover, Recipient};
use super::{key_section, peers, public_key, rights, stored_config, with_private_key};
use crate::cluster::refusal;
use crate::errors::causes;
use crate::object_name::ObjectName;
use crate::rollout::Patience;
use crate::{duration, signals};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const NO_ANSWER: &str = "the API server does not answer";

#[derive(Debug, Args)]
pub struct Create {
    /// The WireGuardPeer's name, such as laptop
    #[arg(value_name = "[NS/]NAME")]
    pub peer: ObjectName,
    /// A name for people, such as "Work laptop"
    #[arg(long, value_name = "TEXT")]
    display_name: Option<String>,
    /// The subscription that entitles it [default: any with the module wireguard]
    #[arg(long, value_name = "ID")]
    subscription: Option<String>,
    /// Cut the peer off after this long, such as 8h or 30d [default: never]
    #[arg(long, value_parser = duration::parse, value_name = "TIME")]
    ttl: Option<Duration>,
    #[command(flatten)]
    handover: Handover,
    #[command(flatten)]
    patience: Patience,
}

impl Create {
    pub async fn run(self, client: &Client, out: &mut dyn Write) -> Result<()> {
        let name = &self.peer.name;
        let key = SecretKey::new(StaticSecret::random().to_bytes());
        let peer = self.manifest(&key)?;
        // Asking first also tells a cluster that cannot be reached from one that may have made the peer.
        let allowed = tokio::time::timeout(REQUEST_TIMEOUT, rights::check(client, name)).await;
        allowed.context(NO_ANSWER)?.with_context(|| format!("cannot create the peer {name}"))?;
        let existing = within_time(peers(client).get_opt(name)).await;
        ensure!(
            existing.with_context(|| format!("cannot create the peer {name}"))?.is_none(),
            "the peer {name} exists already: choose another name, or delete it first"
        );
        let stop = signals::stop()?;
        // The key is on the disk before the peer exists, so that not even a power cut loses it.
        let mut recipient = self.handover.open()?;
        recipient.save(&key_section(&key))?;

        // Ctrl-C does not cancel this request, since the peer could then appear after we had looked for it.
        let created = within_time(peers(client).create(&PostParams::default(), &peer)).await;
        if let Err(error) = &created
            && error.downcast_ref().and_then(refusal).is_some_and(|status| status < 500)
        {
            return created.map(drop).with_context(|| format!("cannot create the peer {name}"));
        }
        let outcome = tokio::select! {
            outcome = self.complete(client, created, &key, &mut recipient, out) => outcome,
            () = stop => Err(anyhow!("interrupted")),
        };
        let Err(error) = outcome else {
            eprintln!(
                "WireGuardPeer/{name} is Ready. Its private key is stored nowhere else, and cannot be shown again."
            );
            return Ok(());
        };
        let Err(stuck) = within_time(withdraw(client, &peer)).await else {
            return Err(error.context(format!("the peer {name} was removed again")));
        };
        let place = match recipient.keep() {
            Some(path) => format!("in {}", path.display()),
            None => {
                write!(out, "{}", key_section(&key)).map_or("lost: delete the peer", |()| "on standard output").into()
            }
        };
        Err(anyhow!(
            "{}\nThe peer {name} could not be removed ({}). Its private key is {place}. Once the peer is Ready, \
             `postern peer config {name} --private-key FILE` completes the configuration.",
            causes(&error),
            causes(&stuck),
        ))
    }

    fn manifest(&self, key: &SecretKey) -> Result<WireGuardPeer> {
        let expiry = self.ttl.map(|ttl| Timestamp::now().checked_add(ttl)?.round(Unit::Second)).transpose();
        let spec = WireGuardPeerSpec {
            display_name: self.display_name.clone(),
            public_key: KeyText(public_key(key).to_string()),
            subscription_id: self.subscription.clone(),
            expires_at: expiry.context("--ttl is too long")?.map(Expiry),
            suspended: false,
        };
        Ok(WireGuardPeer::new(&self.peer.name, spec))
    }

    async fn complete(
        &self,
        client: &Client,
        created: Result<WireGuardPeer>,
        key: &SecretKey,
        recipient: &mut Recipient<'_>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let peer = self.patience.until_ready(peers(client), &created?).await?;
        let config = with_private_key(&stored_config(client, &peer).await?, key)?;
        recipient.give(&peer, &config, out)
    }
}

/// Deletes the peer only if it has our key: somebody else may have made one of that name.
async fn withdraw(client: &Client, ours: &WireGuardPeer) -> kube::Result<()> {
    let (api, name) = (peers(client), ours.name_any());
    if let Some(found) = api.get_opt(&name).await?.filter(|found| found.spec.public_key == ours.spec.public_key) {
        let only_it = Preconditions { uid: found.uid(), resource_version: None };
        api.delete(&name, &DeleteParams::default().preconditions(only_it)).await?;
    }
    Ok(())
}

async fn within_time<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(REQUEST_TIMEOUT, request).await.context(NO_ANSWER)??)
}
