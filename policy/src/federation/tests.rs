//! The objects that the tests of this module start from.

mod bridges;
mod clients;
mod grants;
mod routes;

use std::time::{Duration, SystemTime};

use super::*;
use crate::{CidrList, PublicKey};

fn day(number: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(number * 24 * 60 * 60)
}

fn cidrs(texts: &[&str]) -> CidrList {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn tunnel(key: u8, ranges: &[&str]) -> Tunnel {
    let public_key = PublicKey([key; 32]);
    Tunnel { public_key, endpoint: None, remote_cidrs: cidrs(ranges), senders: vec![], ingress: vec![] }
}

/// An Active bridge of `partner`, to the network of its own name.
fn bridge(name: &str, created: u64, tunnel: Option<Tunnel>) -> Bridge {
    Bridge {
        name: name.into(),
        created: day(created),
        peer: "partner".into(),
        network_id: name.into(),
        state: BridgeState::Active,
        tunnel,
        fault: None,
    }
}

fn grant() -> Grant {
    Grant {
        namespace: "acme".into(),
        name: "skills".into(),
        uid: "uid-1".into(),
        peer: "partner".into(),
        remote_subject: "ops@partner".into(),
        resource_kind: "skill".into(),
        resource_id: Some("skill-x".into()),
        scopes: vec![Scope::Read],
        instances: vec![],
        networks: vec![],
        sources: CidrList::default(),
        expires: day(30),
        revoked: false,
    }
}
