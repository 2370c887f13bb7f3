//! One tenant, as far as it concerns this node.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use postern_crds::internal::ServiceGrant;
use postern_policy::gateway::ServicePort;
use postern_policy::private::Tenancy;
use postern_policy::rules::{Allowlist, AllowlistRule, Group, Groups, Labels};
use postern_policy::{Caller, PublicKey};

/// How the kernel knows a caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    User(u32),
    /// A pod's, a VPN peer's, or that of a host behind a bridge.
    Address(IpAddr),
}

/// What the API says of a pod, besides its service account.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodMetadata {
    pub uid: String,
    /// Such as `Deployment/web`.
    pub workload: String,
    pub labels: Labels,
}

/// One address of a pod on this node.
#[derive(Clone, Debug, PartialEq)]
pub struct LocalPod {
    pub name: String,
    pub service_account: String,
    /// `None` until the API has shown the pod.
    pub metadata: Option<Arc<PodMetadata>>,
    pub address: IpAddr,
    /// What the IP layer sees its packets arrive on: its own link, or the bridge that this is a port of.
    pub link: u32,
    /// Its own link, if that is a port of a bridge.
    pub port: Option<u32>,
    /// The pod's further links that had no address at the last look. They may get one at any time.
    pub links_without_address: Vec<u32>,
}

impl LocalPod {
    pub fn labels(&self) -> Option<&Labels> {
        self.metadata.as_ref().map(|metadata| &metadata.labels)
    }
}

/// A peer that this gateway serves.
#[derive(Clone, Debug, PartialEq)]
pub struct LocalPeer {
    pub name: String,
    pub key: PublicKey,
    pub addresses: [IpAddr; 2],
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TenantState {
    /// Its user, if that lives on this node.
    pub uid: Option<u32>,
    pub scopes: Vec<String>,
    /// `None` unless a policy has made the daemon watch namespaces.
    pub namespace_labels: Option<Labels>,
    pub egress: Option<Arc<Allowlist>>,
    /// Its rules in `Audit` mode. The kernel never sees them.
    pub audit: Option<Arc<Allowlist>>,
    /// The members of what `egress` and `audit` name, if it has a pod or a user here.
    pub groups: Groups,
    pub pods: Vec<LocalPod>,
    /// The addresses of its pods on all nodes.
    pub members: Arc<BTreeSet<IpAddr>>,
    /// What makes private addresses its own, on any node.
    pub tenancy: Option<Tenancy>,
    /// Its private address on this node.
    pub address: Option<IpAddr>,
    pub peers: Vec<LocalPeer>,
    /// The Services that its peers reach.
    pub exposed: Vec<ServicePort>,
    pub grants: Vec<ServiceGrant>,
}

impl TenantState {
    /// Its user and its pods.
    pub fn residents(&self) -> impl Iterator<Item = Identity> {
        self.uid.map(Identity::User).into_iter().chain(self.pods.iter().map(|pod| Identity::Address(pod.address)))
    }

    pub fn identities(&self) -> impl Iterator<Item = Identity> {
        self.residents().chain(self.peers.iter().flat_map(|peer| peer.addresses.map(Identity::Address)))
    }

    /// Whether it has an allowlist, and someone here whom that restricts.
    pub fn is_restricted_here(&self) -> bool {
        self.egress.is_some() && self.residents().next().is_some()
    }

    pub fn is_audited_here(&self) -> bool {
        self.audit.is_some() && self.residents().next().is_some()
    }

    /// Whether it is restricted or audited here, if need be in a pod that has rules of its own.
    pub fn has_rules_here(&self, has_bypassing_pod: bool) -> bool {
        (self.egress.is_some() || self.audit.is_some()) && (has_bypassing_pod || self.residents().next().is_some())
    }

    /// Whether it has a pod or a peer here.
    pub fn has_callers_by_address(&self) -> bool {
        !self.pods.is_empty() || !self.peers.is_empty()
    }

    /// A group may come several times.
    pub fn named_groups(&self) -> impl Iterator<Item = &Group> {
        self.egress.iter().chain(&self.audit).flat_map(|list| list.groups())
    }

    pub fn pod(&self, address: IpAddr) -> Option<&LocalPod> {
        self.pods.iter().find(|pod| pod.address == address)
    }

    pub fn caller(&self, name: &str, identity: Identity) -> Option<Caller> {
        match identity {
            Identity::User(uid) => Some(Caller::host(name, &self.scopes, uid)),
            Identity::Address(address) => match self.pod(address) {
                Some(pod) => Some(Caller::pod(name, &self.scopes, &pod.service_account)),
                None => self
                    .peers
                    .iter()
                    .find(|peer| peer.addresses.contains(&address))
                    .map(|peer| self.as_caller(name, peer)),
            },
        }
    }

    pub fn callers(&self, name: &str) -> impl Iterator<Item = (Identity, Caller)> {
        let residents = self.residents().filter_map(|identity| Some((identity, self.caller(name, identity)?)));
        let peers = self
            .peers
            .iter()
            .flat_map(|peer| peer.addresses.map(|it| (Identity::Address(it), self.as_caller(name, peer))));
        residents.chain(peers)
    }

    fn as_caller(&self, name: &str, peer: &LocalPeer) -> Caller {
        Caller::peer(name, &self.scopes, &peer.name, &peer.key.fingerprint())
    }

    pub fn has_host_rules(&self) -> bool {
        self.egress_rules().iter().any(|rule| !rule.target.hosts.is_empty())
    }

    pub fn egress_rules(&self) -> &[AllowlistRule] {
        self.egress.as_ref().map_or(&[], |allowlist| &allowlist.rules)
    }
}
