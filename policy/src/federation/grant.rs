//! What a tenant lets a peer do, and until when.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Bridge, Bridges, Tunnel};
use crate::CidrList;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a grant lives that names no expiry.
pub const DEFAULT_LIFETIME: Duration = DAY.saturating_mul(30);
const EXPIRY_NOTICE: Duration = DAY.saturating_mul(7);
const SERVICE_KIND: &str = "Service";

/// A kind of access. None implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Read,
    Write,
    Admin,
    Migrate,
}

impl Scope {
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Admin, Self::Migrate];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
            Self::Migrate => "migrate",
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// When a grant ends. `remembered` is the expiry that it had before a restore gave it a new time of creation: it can
/// shorten the default lifetime, and never lengthen it.
pub fn expiry(stated: Option<SystemTime>, created: SystemTime, remembered: Option<SystemTime>) -> SystemTime {
    let default = created.checked_add(DEFAULT_LIFETIME).unwrap_or(created);
    stated.unwrap_or_else(|| remembered.map_or(default, |remembered| remembered.min(default)))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The grantor.
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub peer: String,
    /// A label, not a check.
    pub remote_subject: String,
    pub resource_kind: String,
    /// `None`: every resource of that kind.
    pub resource_id: Option<String>,
    pub scopes: Vec<Scope>,
    /// Empty: any, or none. Case makes no difference.
    pub instances: Vec<String>,
    /// Empty: any, or none. Case makes no difference.
    pub networks: Vec<String>,
    /// Empty: any, or none.
    pub sources: CidrList,
    /// The first instant at which it no longer holds.
    pub expires: SystemTime,
    pub revoked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GrantActivity {
    Active,
    Revoked,
    Expired,
    NoActiveBridge,
}

/// Something about a live grant that its owner should look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    UnrestrictedScope,
    Expiring,
}

impl Finding {
    pub fn code(self) -> &'static str {
        match self {
            Self::UnrestrictedScope => "grant_unrestricted_scope",
            Self::Expiring => "grant_expiring",
        }
    }

    pub fn message(self) -> &'static str {
        match self {
            Self::UnrestrictedScope => {
                "admin or migrate is granted to any instance, network and source: \
                 fill in nodeInstanceIds, sdwanNetworkIds or sourceCidrs"
            }
            Self::Expiring => "the grant expires within 7 days: set a later expiresAt to keep it",
        }
    }
}

impl Grant {
    /// Neither revoked nor expired.
    pub fn is_live(&self, now: SystemTime) -> bool {
        !self.revoked && now < self.expires
    }

    /// A grant that names no network, of a peer that has no bridge at all, needs none.
    pub fn activity(&self, bridges: &Bridges, now: SystemTime) -> GrantActivity {
        let bridges = bridges.of_peer(&self.peer);
        let needs_no_bridge = bridges.is_empty() && self.networks.is_empty();
        if self.revoked {
            GrantActivity::Revoked
        } else if !self.is_live(now) {
            GrantActivity::Expired
        } else if needs_no_bridge || bridges.iter().any(|bridge| bridge.is_active() && self.may_use(bridge)) {
            GrantActivity::Active
        } else {
            GrantActivity::NoActiveBridge
        }
    }

    /// Whether the bridge is its peer's and among its networks, whatever the bridge's state.
    pub fn may_use(&self, bridge: &Bridge) -> bool {
        bridge.peer == self.peer && (self.networks.is_empty() || self.networks.iter().any(|id| bridge.is_named(id)))
    }

    /// The Service of its namespace that it opens to the peer's tunnels. A packet cannot show its calling instance, so
    /// a grant that names instances opens none.
    pub fn direct_service(&self) -> Option<&str> {
        if self.resource_kind == SERVICE_KIND && self.instances.is_empty() { self.resource_id.as_deref() } else { None }
    }

    /// The addresses behind `tunnel` that may use the grant. Here the empty list means none.
    pub fn sources_behind(&self, tunnel: &Tunnel) -> CidrList {
        if self.sources.is_empty() {
            return tunnel.remote_cidrs.clone();
        }
        let pairs = self.sources.iter().flat_map(|own| tunnel.remote_cidrs.iter().map(move |remote| (own, remote)));
        let overlapping = pairs.filter(|&(own, remote)| own.overlaps(remote));
        overlapping.map(|(own, remote)| if own.covers(remote) { remote } else { own }).collect()
    }

    pub fn findings(&self, now: SystemTime) -> Vec<Finding> {
        let unrestricted = self.instances.is_empty() && self.networks.is_empty() && self.sources.is_empty();
        let powerful = self.scopes.iter().any(|scope| matches!(scope, Scope::Admin | Scope::Migrate));
        let all = [(Finding::UnrestrictedScope, unrestricted && powerful), (Finding::Expiring, self.notice() <= now)];
        all.into_iter().filter(|&(_, holds)| holds && self.is_live(now)).map(|(finding, _)| finding).collect()
    }

    /// When time alone next changes its findings or its activity.
    pub fn next_change(&self, now: SystemTime) -> Option<SystemTime> {
        [self.notice(), self.expires].into_iter().find(|&time| now < time && !self.revoked)
    }

    fn notice(&self) -> SystemTime {
        self.expires.checked_sub(EXPIRY_NOTICE).unwrap_or(self.expires)
    }
}
