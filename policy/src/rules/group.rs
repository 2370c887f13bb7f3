//! Destinations that a rule names by what they are, and whose addresses come and go.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Selector;
use crate::{PortList, Protocol};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub enum Group {
    /// Those of a Service's ports that are among `ports`. Its endpoints may listen on other numbers.
    Service {
        namespace: String,
        name: String,
        #[serde(default, skip_serializing_if = "PortList::is_any")]
        ports: PortList,
    },
    Pods {
        namespaces: Selector,
        pods: Selector,
    },
}

impl Group {
    pub fn is_service(&self) -> bool {
        matches!(self, Self::Service { .. })
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Service { namespace, name, .. } => write!(f, "Service {namespace}/{name}"),
            Self::Pods { namespaces, pods } => {
                if pods.is_empty() {
                    f.write_str("all pods")?;
                } else {
                    write!(f, "pods {pods}")?;
                }
                if namespaces.is_empty() { f.write_str(" in any namespace") } else { write!(f, " in {namespaces}") }
            }
        }
    }
}

/// One port at one of a Service's addresses or endpoints.
pub type Socket = (IpAddr, Protocol, u16);

/// What a group stands for at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Members {
    /// Sorted.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pods: Box<[IpAddr]>,
    /// Sorted.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    sockets: Box<[Socket]>,
}

/// A group that is not here has no members.
pub type Groups = BTreeMap<Group, Arc<Members>>;

impl Members {
    pub fn of_pods(addresses: impl IntoIterator<Item = IpAddr>) -> Self {
        Self { pods: sorted(addresses), sockets: Box::default() }
    }

    pub fn of_service(sockets: impl IntoIterator<Item = Socket>) -> Self {
        Self { pods: Box::default(), sockets: sorted(sockets) }
    }

    pub fn pods(&self) -> &[IpAddr] {
        &self.pods
    }

    pub fn sockets(&self) -> &[Socket] {
        &self.sockets
    }

    /// Those that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        Self { pods: difference(&self.pods, &other.pods), sockets: difference(&self.sockets, &other.sockets) }
    }

    pub(super) fn has_pod(&self, address: IpAddr) -> bool {
        self.pods.binary_search(&address).is_ok()
    }

    pub(super) fn has_socket(&self, socket: Socket) -> bool {
        self.sockets.binary_search(&socket).is_ok()
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Box<[T]> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items.dedup();
    items.into()
}

/// Both lists are sorted, so one pass over them is enough.
fn difference<T: Copy + Ord>(all: &[T], left_out: &[T]) -> Box<[T]> {
    let (mut kept, mut left_out) = (Vec::new(), left_out.iter().peekable());
    for item in all {
        if left_out.next_if_eq(&item).is_some() {
            continue;
        }
        while left_out.next_if(|other| *other < item).is_some() {}
        if left_out.next_if_eq(&item).is_none() {
            kept.push(*item);
        }
    }
    kept.into()
}
