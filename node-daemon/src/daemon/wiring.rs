//! One round of making sockets, devices, addresses and routes follow the rules that are in force.

use std::sync::Arc;
use std::time::Instant;

use postern_crds::internal::{Feature, Subject};

use super::{Daemon, watched};
use crate::denials::Denials;
use crate::dns::Listener;
use crate::network::sysctls;

impl Daemon<'_> {
    /// Starts the listener and binds the denials' log group, unless that is done.
    pub(super) fn listen(&mut self, now: Instant) {
        let (channel, names) = (self.settings.netfilter_channel, Subject::Feature(Feature::Names));
        self.listener.take_if(|listener| listener.has_stopped());
        if self.listener.is_none() {
            match Listener::start(channel, Arc::clone(self.enforcer.learning()), self.metrics.clone()) {
                Ok(listener) => self.listener = Some(listener),
                Err(error) => self.setbacks.still_fails(
                    names.clone(),
                    format!("binding netfilter channel {channel}: {error}"),
                    now,
                ),
            }
        }
        if self.listener.is_some() {
            self.setbacks.succeeded(&names);
        }
        if self.denials.is_none() {
            let bound = Denials::bind(channel).and_then(watched);
            self.denials =
                bound.inspect_err(|error| tracing::warn!(%error, channel, "denials cannot be logged or counted")).ok();
            let (kernel, world) = self.enforcer.kernel_and_world();
            self.denials.iter_mut().for_each(|denials| denials.get_mut().count(kernel, world, None, now));
        }
    }

    pub(super) fn wire(&mut self, thorough: bool, now: Instant) {
        let world = self.enforcer.world();
        self.report.gaps =
            sysctls::gaps(&world.node, &self.surroundings.pods.uplink_names(), self.settings.set_sysctls.as_deref());
        let unresolved = self.network.tunnels.unresolved.clone();
        for (feature, outcome) in self.network.sync(world, thorough) {
            match outcome {
                // A missing sysctl is the cause, and no retry can mend that.
                Err(error) if !self.report.gaps.contains_key(&feature) => {
                    self.setbacks.still_fails(Subject::Feature(feature), format!("{error:#}"), now);
                }
                _ => self.setbacks.succeeded(&Subject::Feature(feature)),
            }
        }
        let tunnels = &self.network.tunnels;
        for (key, message) in &tunnels.unresolved {
            self.setbacks.still_fails(Subject::Bridge(key.clone()), message.clone(), now);
        }
        // Applying such a bridge once more shows whether anything else is wrong with it.
        let resolved = unresolved.into_keys().filter(|key| !tunnels.unresolved.contains_key(key));
        resolved.for_each(|key| self.setbacks.hasten(&Subject::Bridge(key), now));

        self.report.wireguard = tunnels.implementation().map(str::to_owned);
        if let Some(news) = thorough.then(|| self.handshakes.news(tunnels.handshakes())).flatten() {
            self.report.handshakes = news;
        }
    }

    /// A gateway trusts this node to have judged what it sends there, so a route must go before its rules do.
    pub(super) fn withdraw_bridge_routes(&mut self) {
        let kept = self.intent.bridges.values().flat_map(|bridge| bridge.tunnel.remote.iter()).collect();
        if let Err(error) = self.network.withdraw_bridge_routes(&kept) {
            tracing::warn!(error = format!("{error:#}"), "withdrawing routes failed");
        }
    }
}
