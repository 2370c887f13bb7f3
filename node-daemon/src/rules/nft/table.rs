//! Tables, and the chains and sets that they declare.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::field::Field;

/// Postern's tables. It touches no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    Callers,
    Egress,
    Forwarding,
    Binding,
    Ingress,
    Gateway,
    Federation,
    Ports,
    /// Only in a pod, and in every pod that has rules.
    Links,
    /// Only ever part of a transaction that asks what the kernel can do, and that is never committed.
    Trial,
    BridgeTrial,
    LinkTrial,
}

/// Which packets a table sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFamily {
    Inet,
    Ipv6,
    Bridge,
    Netdev,
}

impl Table {
    pub const ALL: [Self; 9] = [
        Self::Callers,
        Self::Egress,
        Self::Forwarding,
        Self::Binding,
        Self::Ingress,
        Self::Gateway,
        Self::Federation,
        Self::Ports,
        Self::Links,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Callers => "postern_callers",
            Self::Egress => "tenant_egress",
            Self::Forwarding => "forwarding_policy",
            Self::Binding => "tenant_binding",
            Self::Ingress => "tenant_service_ingress",
            Self::Gateway => "wg_forward",
            Self::Federation => "federation",
            Self::Ports => "postern_ports",
            Self::Links => "postern_links",
            Self::Trial | Self::BridgeTrial | Self::LinkTrial => "postern_trial",
        }
    }

    pub fn family(self) -> TableFamily {
        match self {
            Self::Binding | Self::Ingress => TableFamily::Ipv6,
            Self::Ports | Self::BridgeTrial => TableFamily::Bridge,
            Self::Links | Self::LinkTrial => TableFamily::Netdev,
            _ => TableFamily::Inet,
        }
    }

    pub fn chain(self, name: impl Into<String>) -> Arc<Chain> {
        Arc::new(Chain { table: self, name: name.into(), hook: None })
    }

    /// A chain that sees every packet at `hook`, and accepts what its rules do not stop.
    pub fn base_chain(self, name: &str, hook: Hook, priority: i32) -> Arc<Chain> {
        Arc::new(Chain { table: self, name: name.into(), hook: Some((hook, priority)) })
    }

    /// A set whose keys are the values of these fields, one after another.
    pub fn set(self, name: impl Into<String>, kind: SetKind, key: &[Field]) -> Arc<Set> {
        let key_type = key.iter().fold(0, |types, field| types << 6 | field.type_number());
        let key_length = match key {
            [field] => field.length(),
            fields => fields.iter().map(|field| field.length().next_multiple_of(4)).sum(),
        };
        Arc::new(Set { table: self, name: name.into(), kind, key_type, key_length: key_length as u32 })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = match self.family() {
            TableFamily::Inet => "inet",
            TableFamily::Ipv6 => "ip6",
            TableFamily::Bridge => "bridge",
            TableFamily::Netdev => "netdev",
        };
        write!(f, "{family} {}", self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    /// Postrouting, for a connection's first packet.
    SourceNat,
    /// All that leaves by the link whose name the chain has.
    Egress,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chain {
    pub table: Table,
    pub name: String,
    /// With its priority.
    pub hook: Option<(Hook, i32)>,
}

impl Chain {
    pub(super) fn is_on_a_link(&self) -> bool {
        matches!(self.hook, Some((Hook::Egress, _)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SetKind {
    /// A hash of keys. Changing its elements is the only change that does not make the kernel check the whole table.
    Keys,
    Ranges,
    /// A hash from keys to the chains to jump to.
    Jumps,
    /// The same for at most 256 keys. With a bound the kernel picks a table of fixed size, which is quicker.
    FewJumps,
    /// A hash from keys to IPv6 addresses.
    Addresses,
    /// Filled by the kernel as packets pass, and so not ours to compare.
    Meters,
    /// Filled by the kernel too, with room for 65,536 keys, and never forgotten.
    Dynamic,
}

impl SetKind {
    /// A meter is forgotten this long after its last packet.
    pub const METER_LIFETIME: Duration = Duration::from_secs(600);

    pub fn is_filled_by_packets(self) -> bool {
        matches!(self, Self::Meters | Self::Dynamic)
    }

    pub fn jumps(self) -> bool {
        matches!(self, Self::Jumps | Self::FewJumps)
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Set {
    pub table: Table,
    pub name: String,
    pub kind: SetKind,
    /// The numbers of the key's types, six bits each. Only `nft list` cares.
    pub key_type: u32,
    pub key_length: u32,
}

impl Set {
    /// Whether the first part of its key has the type of this field.
    pub fn begins_with(&self, field: Field) -> bool {
        let mut first = self.key_type;
        while first >= 1 << 6 {
            first >>= 6;
        }
        first == field.type_number()
    }
}
