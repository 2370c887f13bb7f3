//! What the daemon finds on its own node: links, pods' attachments and resolvers.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;
use std::{fs, io};

use postern_policy::CidrList;

use crate::attachments::{Attachments, Moves};
use crate::dns;
use crate::intent::Intent;
use crate::network::links::Links;
use crate::settings::Settings;

pub struct Surroundings {
    links: Links,
    pub attachments: Attachments,
    pub uplinks: BTreeSet<u32>,
    pub held_ranges: CidrList,
    pub resolvers: Vec<IpAddr>,
    /// Why pods' traffic does not meet the rules, if it does not.
    pub gap: Option<String>,
}

impl Surroundings {
    pub fn open(settings: &Settings) -> io::Result<Self> {
        Ok(Self {
            links: Links::open()?,
            attachments: Attachments::load(settings.folders.attachments()),
            uplinks: BTreeSet::new(),
            held_ranges: CidrList::default(),
            resolvers: Vec::new(),
            gap: None,
        })
    }

    pub fn uplink_names(&mut self) -> Vec<String> {
        self.uplinks.iter().filter_map(|&link| self.links.by_index(link)).map(|link| link.name).collect()
    }

    pub fn look(&mut self, intent: &Intent, settings: &Settings, now: Instant) -> Moves {
        let Some(node) = intent.node() else { return Moves::default() };
        self.uplinks = node.addresses.iter().filter_map(|&address| self.links.holding(address)).collect();
        if let Some(Ok(text)) = settings.resolv_conf.as_ref().map(fs::read) {
            self.resolvers = dns::nameservers(&String::from_utf8_lossy(&text)).collect();
        }
        let pod_ranges =
            if settings.pod_cidrs.is_empty() { node.pod_ranges.clone() } else { settings.pod_cidrs.clone().into() };
        let held = settings.hold_unclassified_pods.then_some(pod_ranges);
        let moves = self.attachments.refresh(&intent.pods, &self.uplinks, &mut self.links, now);
        self.gap = self.attachments.gap(held.as_ref(), now);
        self.held_ranges = held.unwrap_or_default();
        moves
    }
}
