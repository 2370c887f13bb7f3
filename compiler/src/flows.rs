//! Says what is at the addresses that nodes have recorded, as far as the tenant may know it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_crds::v1alpha1::flows::{Flow, FlowVerdict, Place};
use postern_policy::Cluster;
use postern_runtime::Key;

use crate::Caches;

/// Every pod is told its address, so it is no secret.
const API_SERVER: (&str, &str) = ("default", "kubernetes");

#[derive(Clone, Copy)]
enum Owner<'a> {
    Node,
    Pod(&'a Key),
    Service(&'a Key),
}

/// The owners of some addresses.
pub struct AddressBook<'a> {
    owners: BTreeMap<IpAddr, Owner<'a>>,
    caches: &'a Caches,
    cluster: &'a Cluster,
}

impl<'a> AddressBook<'a> {
    /// It goes through all pods, Services and nodes once, so it is made for many flows together.
    pub fn of<'f>(flows: impl Iterator<Item = &'f Flow>, caches: &'a Caches, cluster: &'a Cluster) -> Self {
        let wanted: BTreeSet<IpAddr> = flows.filter_map(|flow| flow.address.parse().ok()).collect();
        let pods = caches.pods.iter().flat_map(|(key, pod)| pod.addresses.iter().map(move |&it| (it, Owner::Pod(key))));
        let services =
            caches.services.iter().flat_map(|(key, view)| view.cluster_ips().map(move |it| (it, Owner::Service(key))));
        let nodes = caches.nodes.iter().flat_map(|(_, node)| node.addresses.iter().map(|&it| (it, Owner::Node)));
        let owners = pods.chain(services).chain(nodes).filter(|(address, _)| wanted.contains(address)).collect();
        Self { owners, caches, cluster }
    }

    /// Fills in the flow's Service and place. Another tenant's Service is named only if it was looked up by that name, so
    /// that a scan reveals no names.
    pub fn annotate(&self, tenant: &str, flow: &mut Flow) {
        let owner = flow.address.parse().ok().and_then(|address: IpAddr| self.owners.get(&address).copied());
        let is_api_server = |key: &Key| (key.namespace.as_str(), key.name.as_str()) == API_SERVER;
        let is_exempt = |key: &Key| self.cluster.exempt_namespaces.contains(&key.namespace);
        flow.place = match owner {
            Some(Owner::Node) => Some(Place::Node),
            Some(Owner::Pod(key) | Owner::Service(key)) if key.namespace == tenant => None,
            Some(Owner::Service(key)) if is_api_server(key) || is_exempt(key) => None,
            Some(Owner::Pod(key)) if is_exempt(key) => Some(Place::SystemPod),
            Some(Owner::Pod(_) | Owner::Service(_)) => Some(Place::OtherTenant),
            None => None,
        };
        let looked_up = flow.host.as_deref().and_then(service_named);
        let service = match owner {
            Some(Owner::Service(key)) if flow.place.is_none() || looked_up.as_ref() == Some(key) => Some(key.clone()),
            // The name of a headless Service gives its pods' addresses.
            Some(Owner::Pod(pod)) => looked_up.filter(|service| service.namespace == pod.namespace),
            _ => None,
        };
        let is_headless = matches!(owner, Some(Owner::Pod(_)));
        flow.service = service.filter(|key| self.has_port(key, flow, is_headless)).map(|key| key.to_string());
        // A scan that is refused must not find out which addresses are in use.
        if flow.verdict == FlowVerdict::Denied && flow.host.is_none() {
            flow.place.take_if(|place| *place != Place::Node);
        }
    }

    /// Whether a rule for this Service, on the flow's port, would open the flow.
    fn has_port(&self, key: &Key, flow: &Flow, at_an_endpoint: bool) -> bool {
        let Some(service) = self.caches.services.get(key) else { return false };
        let mut ports = service.named_ports.iter();
        let Some(port) =
            ports.find(|(_, protocol, port)| Some(*port) == flow.port && protocol.to_string() == flow.protocol)
        else {
            return false;
        };
        let mut slices = self.caches.endpoints.in_namespace(&key.namespace);
        !at_an_endpoint || slices.any(|(_, slice)| slice.service == key.name && slice.ports.contains(port))
    }
}

/// The Service of `SERVICE.NAMESPACE.svc.DOMAIN`, or of one pod's name under that.
fn service_named(host: &str) -> Option<Key> {
    let (qualified, _) = host.split_once(".svc.")?;
    let mut labels = qualified.rsplit('.');
    Some(Key::new(labels.next()?, labels.next()?))
}
