//! A predecessor's rules, for as long as this daemon cannot replace them: while there is no operator, or a Plan that it
//! cannot read. They stay in force, and they hold every new pod. So the pods that no restriction can concern are added
//! to them, or a new operator could never start.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::desired::DesiredState;
use crate::host::pods::PodAddresses;
use crate::rules::nft::{Nftables, Refusal};
use crate::rules::saved::Restrictions;
use crate::rules::tables;

pub struct Inherited {
    /// Whom the predecessor restricted, if it has said so.
    restrictions: Option<Restrictions>,
    /// Each with its link and its port.
    admitted: BTreeSet<(IpAddr, u32, Option<u32>)>,
}

impl Inherited {
    pub fn new(restrictions: Option<Restrictions>) -> Self {
        Self { restrictions, admitted: BTreeSet::new() }
    }

    pub fn may_concern(&self, namespace: &str) -> bool {
        self.restrictions.as_ref().is_none_or(|before| before.may_concern(namespace))
    }

    /// Lets through the pods of exempt namespaces, and those that neither the predecessor nor any Plan restricts.
    pub fn admit_unrestricted(
        &mut self,
        pods: &PodAddresses,
        desired: &DesiredState,
        kernel: &mut Nftables,
    ) -> Result<(), Refusal> {
        let is_unrestricted = |namespace: &str, service_account: &str| {
            let is_free = desired.knows_all_restrictions() && !desired.restricts(namespace, service_account);
            desired.is_exempt(namespace) || (is_free && !self.may_concern(namespace))
        };
        let free = pods.iter().filter(|(namespace, pod)| is_unrestricted(namespace, &pod.service_account));
        let new = Vec::from_iter(
            free.map(|(_, pod)| pod).filter(|it| !self.admitted.contains(&(it.address, it.link, it.port))),
        );
        if !new.is_empty() {
            let patch = tables::admission(&new, &kernel.read_back()?);
            kernel.commit(&patch)?;
            self.admitted.extend(new.iter().map(|pod| (pod.address, pod.link, pod.port)));
        }
        Ok(())
    }
}
