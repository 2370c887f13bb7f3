//! The elements of one place's learnt sets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use postern_policy::HostName;

use crate::dns::cache::TenantCache;
use crate::rules::applied::{AppliedState, Translation};
use crate::rules::nft::{Changes, Committer, Ledger, Proposal, Refusal};
use crate::rules::tables::HostTargets;

/// A tenant, and an address that it has learnt or that is a Service's.
pub type Part = (String, IpAddr);

pub struct Elements {
    pub committer: Committer,
    pub ledger: Ledger<Part>,
    /// Whether the kernel holds what the ledger says. Until then nothing is sent.
    pub is_adopted: bool,
    /// The tenants that may have verdicts on Services here, whether or not they have learnt anything.
    pub with_services: BTreeSet<String>,
}

/// The addresses whose elements are to be worked out, with the names that they depend on.
#[derive(Default)]
pub struct Outdated {
    addresses: BTreeSet<IpAddr>,
    names: BTreeMap<IpAddr, Vec<HostName>>,
}

impl Outdated {
    /// Copies the names, so that the cache need not stay locked.
    pub fn new(addresses: BTreeSet<IpAddr>, applied: &AppliedState, cache: Option<&TenantCache>) -> Self {
        let named = with_relatives(&addresses, applied).into_iter().filter_map(|address| {
            let names = Vec::from_iter(cache?.listed(address).cloned());
            (!names.is_empty()).then_some((address, names))
        });
        Self { names: named.collect(), addresses }
    }

    /// Those that have a name.
    pub fn opened(&self) -> impl Iterator<Item = &IpAddr> {
        self.addresses.iter().filter(|address| self.names.contains_key(address))
    }
}

/// A name of a frontend or of an endpoint can decide the verdict on the other.
pub fn with_relatives(addresses: &BTreeSet<IpAddr>, applied: &AppliedState) -> BTreeSet<IpAddr> {
    match applied.node.translation {
        Translation::Visible => addresses.clone(),
        Translation::Later | Translation::InSocket => applied.services.with_relatives(addresses),
    }
}

impl Elements {
    pub fn new(committer: Committer) -> Self {
        Self { committer, ledger: Ledger::default(), is_adopted: false, with_services: BTreeSet::new() }
    }

    /// Those for which the tenant has elements.
    pub fn addresses_of(&self, tenant: &str) -> impl Iterator<Item = IpAddr> {
        let part = |address: IpAddr| (tenant.to_owned(), address);
        let all = part(Ipv4Addr::UNSPECIFIED.into())..=part(Ipv6Addr::from_bits(u128::MAX).into());
        self.ledger.parts(all).map(|(_, address)| *address)
    }

    pub fn propose(&self, proposal: &mut Proposal<Part>, applied: &AppliedState, tenant: &str, outdated: &Outdated) {
        let targets = HostTargets::new(applied, tenant);
        for &address in &outdated.addresses {
            self.ledger.propose(proposal, (tenant.to_owned(), address), targets.render(address, &outdated.names));
        }
    }

    /// Brings the kernel up to date, in a transaction of its own.
    pub fn send(&mut self, applied: &AppliedState, tenant: &str, outdated: &Outdated) -> Result<(), Refusal> {
        let mut proposal = Proposal::default();
        self.propose(&mut proposal, applied, tenant, outdated);
        let Changes { added_keys, removed_keys, .. } = self.ledger.changes(&mut proposal);
        self.committer.commit(&Changes { added_keys, removed_keys, ..Changes::default() })?;
        self.ledger.commit(proposal);
        Ok(())
    }
}
