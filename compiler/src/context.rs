//! All that compiling one subject can read.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use postern_crds::ROLE_LABEL;
use postern_crds::internal::{CLUSTER_ROSTER, ClusterContent, Feature, GroupRoster, Member, Subject};
use postern_crds::service::{MAX_EXPOSED_PORTS, count_ports};
use postern_crds::status::Reason;
use postern_policy::federation::Bridges;
use postern_policy::gateway::ServicePort;
use postern_policy::private::Role;
use postern_policy::rules::Group;
use postern_runtime::Key;

use crate::transit::{NeededPaths, Origins};
use crate::{
    Compiled, CompiledObject, Keys, Problem, Provisioned, Restriction, Settings, Snapshot, bridge, forwarding, tenant,
};

/// The input of the compiler for every subject but the cluster.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub keys: &'a Keys,
    pub snapshot: &'a Snapshot,
    /// From [`cluster::compile`](crate::cluster::compile).
    pub cluster: &'a ClusterContent,
    /// From [`cluster::bridges`](crate::cluster::bridges).
    pub bridges: &'a Bridges,
    /// From [`transit::bridge_holder`](crate::transit::bridge_holder).
    pub bridge_holder: Option<&'a str>,
    pub provisioned: &'a dyn Provisioned,
    /// Whether nodes may have an older `cluster`, because it could not be written.
    pub cluster_plan_failed: bool,
    /// The Rosters that cannot be written, each with the error. An object that depends on one is not Ready.
    pub failed_rosters: &'a BTreeMap<String, String>,
    pub now: Timestamp,
}

impl<'a> Context<'a> {
    /// Compiles a tenant, a policy or a bridge. One whose objects are all gone gets no Plan.
    pub fn compile(&self, subject: &Subject) -> Compiled {
        match subject {
            Subject::Tenant(namespace) => self.compile_tenant(namespace, Restriction::FollowsRules),
            Subject::Policy(_) => forwarding::compile(subject, self),
            Subject::Bridge(_) => bridge::compile(subject, self),
            Subject::Cluster | Subject::Feature(_) => Compiled::default(),
        }
    }

    pub fn compile_tenant(&self, namespace: &str, restriction: Restriction) -> Compiled {
        tenant::compile(namespace, self, restriction)
    }

    /// Without its Roster, nodes go by pods that have gone and do not know those that have come.
    pub(crate) fn roster_problem(&self, name: &str) -> Option<Problem> {
        let error = self.failed_rosters.get(name)?;
        Some(Problem::waiting(format!("writing the Roster {name} failed, and is being retried: {error}")))
    }

    pub(crate) fn group_problem<'g>(&self, mut groups: impl Iterator<Item = &'g Group>) -> Option<Problem> {
        if self.failed_rosters.is_empty() {
            return None;
        }
        groups.find_map(|group| self.roster_problem(&GroupRoster::name_of(group)))
    }

    /// An object with host names depends on the cluster's Roster, since nodes believe only the DNS endpoints that it lists.
    pub(crate) fn dns_problem(&self, object: &CompiledObject) -> Option<Problem> {
        if object.needs.contains(&Feature::Names) { self.roster_problem(CLUSTER_ROSTER) } else { None }
    }

    /// The gateways that have an index, in the order of their names. There is at least one.
    pub(crate) fn gateways(&self) -> Result<Vec<&'a Member>, Problem> {
        let members = self.cluster.fabric.iter().flat_map(|fabric| &fabric.nodes);
        let gateways: Vec<&Member> = members.filter(|node| node.role() == Some(Role::Gateway)).collect();
        if !gateways.is_empty() {
            Ok(gateways)
        } else if self.snapshot.caches.nodes.iter().any(|(_, node)| node.role() == Some(Role::Gateway)) {
            Err(Problem::waiting("the gateway node is being given its index"))
        } else {
            Err(Problem::new(Reason::NotEnforced, format!("there is no gateway: label a node {ROLE_LABEL}=gateway")))
        }
    }

    /// The paths to the nodes on which a Tenant has listed a service, if their role is wanted.
    pub(crate) fn paths_to_services(
        &self,
        tenant: &str,
        from: Origins,
        is_wanted: fn(Role) -> bool,
    ) -> Vec<NeededPaths> {
        let services = self.snapshot.tenant(tenant).into_iter().flat_map(|spec| &spec.services);
        let nodes = services.filter_map(|service| self.cluster.fabric.as_ref()?.node(&service.node));
        let names = BTreeSet::from_iter(nodes.filter(|node| node.role().is_some_and(is_wanted)).map(|node| &node.name));
        names.into_iter().map(|name| NeededPaths { to: name.clone(), from }).collect()
    }

    /// The paths from the gateway that holds the bridges to wherever a pod may run.
    pub(crate) fn paths_of_bridges(&self) -> Vec<NeededPaths> {
        Vec::from_iter(self.bridge_holder.map(|name| NeededPaths { to: name.to_owned(), from: Origins::AllNodes }))
    }

    /// The ports of a Service that a bridge or a grant opens.
    pub(crate) fn service_ports(&self, key: &Key) -> Result<Vec<ServicePort>, Problem> {
        let Some(service) = self.snapshot.caches.services.get(key) else {
            return Err(Problem::waiting(format!("the Service {key} does not exist")));
        };
        if service.ports.is_empty() {
            return Err(Problem::new(Reason::NotEnforced, format!("the Service {key} has no ClusterIP")));
        }
        if count_ports(&service.ports) > MAX_EXPOSED_PORTS {
            let cause = format!("the Service {key} has more than {MAX_EXPOSED_PORTS} ports");
            return Err(Problem::partial(format!("{cause}, and stays closed: split it")));
        }
        Ok(service.ports.clone())
    }
}
