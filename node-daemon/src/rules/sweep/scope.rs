//! Whose open connections a change may concern.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::place::Place;
use crate::rules::applied::Identity;
use crate::rules::conntrack::Flow;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SweepScope {
    /// The pods with rules of their own, each of which tracks its connections apart. The other fields are about the node.
    pub pods: BTreeSet<Place>,
    everyone: bool,
    users: BTreeSet<u32>,
    addresses: BTreeSet<IpAddr>,
}

impl SweepScope {
    pub fn everyone() -> Self {
        Self { everyone: true, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn add(&mut self, identity: Identity) {
        match identity {
            Identity::User(uid) => self.users.insert(uid),
            Identity::Address(address) => self.addresses.insert(address),
        };
    }

    pub fn extend(&mut self, other: Self) {
        self.pods.extend(other.pods);
        self.everyone |= other.everyone;
        self.users.extend(other.users);
        self.addresses.extend(other.addresses);
    }

    /// Each place that it concerns, with whose connections there.
    pub(super) fn by_place(&self) -> impl Iterator<Item = (Place, Self)> {
        let on_node = Some(Self { pods: BTreeSet::new(), ..self.clone() }).filter(|scope| !scope.is_empty());
        let in_pods = self.pods.iter().map(|&pod| (pod, Self::everyone()));
        on_node.map(|scope| (Place::NODE, scope)).into_iter().chain(in_pods)
    }

    pub(super) fn retain_users(&mut self, mut keep: impl FnMut(u32) -> bool) {
        self.users.retain(|&uid| !self.everyone && keep(uid));
    }

    /// The sources that the kernel can be asked for. `None` if it must list all.
    pub fn sources(&self) -> Option<&BTreeSet<IpAddr>> {
        (!self.everyone && self.users.is_empty()).then_some(&self.addresses)
    }

    pub fn covers(&self, flow: &Flow) -> bool {
        self.everyone
            || match flow.opener() {
                Identity::User(uid) => self.users.contains(&uid),
                Identity::Address(address) => self.addresses.contains(&address),
            }
    }
}

impl FromIterator<Identity> for SweepScope {
    fn from_iter<I: IntoIterator<Item = Identity>>(identities: I) -> Self {
        let mut scope = Self::default();
        for identity in identities {
            scope.add(identity);
        }
        scope
    }
}
