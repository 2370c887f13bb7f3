//! What Plans and failures are about.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::digest;

/// What a Plan is about. It is displayed as the Plan's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Cluster,
    /// Has no Plan. It names a failure of something that many Plans share, such as the reader of DNS answers.
    Feature(Feature),
    /// By its [`short_name`].
    Bridge(String),
    /// By its namespace.
    Tenant(String),
    /// By its [`short_name`].
    Policy(String),
}

/// Something that objects need of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Feature {
    /// That pods' traffic meets the filter.
    Pods,
    /// Private addresses and the routes between them.
    Addresses,
    /// The VPN's tunnel.
    Gateway,
    /// The bridges' tunnel and the routes to it.
    Federation,
    /// That DNS answers reach the daemon.
    Names,
}

/// An object's name, unless that is too long to be part of the name of a Plan or a chain.
pub fn short_name(name: &str) -> String {
    if name.len() <= 63 { name.to_owned() } else { digest(name) }
}

impl Subject {
    pub fn policy(name: &str) -> Self {
        Self::Policy(short_name(name))
    }

    pub fn bridge(name: &str) -> Self {
        Self::Bridge(short_name(name))
    }

    pub fn of_plan(name: &str) -> Option<Self> {
        match name.split_once('.') {
            None if name == "cluster" => Some(Self::Cluster),
            Some(("bridge", key)) => Some(Self::Bridge(key.to_owned())),
            Some(("tenant", namespace)) => Some(Self::Tenant(namespace.to_owned())),
            Some(("policy", key)) => Some(Self::Policy(key.to_owned())),
            _ => None,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster => f.write_str("cluster"),
            Self::Feature(feature) => write!(f, "feature.{feature:?}"),
            Self::Bridge(key) => write!(f, "bridge.{key}"),
            Self::Tenant(namespace) => write!(f, "tenant.{namespace}"),
            Self::Policy(key) => write!(f, "policy.{key}"),
        }
    }
}
