//! What the daemon finds on its own node: pods, links and resolvers.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;
use std::{fs, io};

use postern_runtime::nameservers;

use crate::intent::Intent;
use crate::pods::{LocalPods, Moves};
use crate::settings::Settings;

pub struct Surroundings {
    pub pods: LocalPods,
    node_resolvers: Vec<IpAddr>,
    /// They stay when their pods have gone, since each change renders every tenant again.
    kubelet_resolvers: BTreeSet<IpAddr>,
}

impl Surroundings {
    pub fn open(settings: &Settings, can_filter_ports: bool) -> io::Result<Self> {
        let pods = LocalPods::open(settings, can_filter_ports)?;
        Ok(Self { pods, node_resolvers: Vec::new(), kubelet_resolvers: BTreeSet::new() })
    }

    pub fn resolvers(&self) -> impl Iterator<Item = IpAddr> {
        self.node_resolvers.iter().chain(&self.kubelet_resolvers).copied()
    }

    pub fn look(&mut self, intent: &Intent, settings: &Settings, thorough: bool, now: Instant) -> io::Result<Moves> {
        let moves = self.pods.refresh(intent, thorough, now)?;
        if let Some(file) = &settings.resolv_conf {
            if let Ok(text) = fs::read(file) {
                self.node_resolvers = nameservers(&String::from_utf8_lossy(&text)).collect();
            }
            self.kubelet_resolvers.extend(self.pods.kubelet_resolvers(intent));
        }
        Ok(moves)
    }
}
