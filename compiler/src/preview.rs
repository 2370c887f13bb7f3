//! Every subject compiled at once, as it will be when the operator has performed all effects.

mod simulation;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use jiff::Timestamp;
use postern_crds::internal::{ClusterAddresses, ClusterContent, Fabric, Member, Subject, TenantPlan};
use postern_policy::federation::{Bridges, TokenKey};
use postern_policy::private::Role;
use postern_policy::rules::{Groups, Policy};
use postern_policy::{Cluster, SecretKey};

use self::simulation::Simulation;
use crate::{
    CompiledObject, Context, GatewayKeys, Keys, Kind, ObjectId, PlanContent, Settings, Snapshot, cluster, groups,
    rosters,
};

/// What the operator would publish and report. Numbers and keys are made up, so addresses of peers and nodes may differ
/// from the real ones. Who may reach what does not.
#[derive(Debug)]
pub struct Preview {
    pub cluster: ClusterContent,
    pub addresses: ClusterAddresses,
    pub bridges: Bridges,
    pub plans: BTreeMap<Subject, PlanContent>,
    /// The members of the groups that the Plans name.
    pub groups: Groups,
    pub objects: BTreeMap<ObjectId, CompiledObject>,
}

/// What a caller knows that has not got all of the cluster's objects.
#[derive(Debug, Default)]
pub struct ClusterFacts {
    pub cluster: Cluster,
    /// If the operator has already looked for their conflicts.
    pub bridges: Option<Bridges>,
    /// The tenants that are known to hold a UID.
    pub uid_holders: BTreeMap<u32, String>,
}

impl Preview {
    /// For a snapshot of the whole cluster, Nodes included.
    pub fn of(snapshot: &Snapshot, settings: &Settings, now: Timestamp) -> Self {
        let mut simulation = Simulation::new(snapshot, &settings.all_exempt_namespaces(), BTreeMap::new());
        let compile = |simulation: &Simulation| cluster::compile(&snapshot.caches, settings, &keys(), simulation);
        simulation.perform(compile(&simulation).1);
        let (cluster, _) = compile(&simulation);
        let bridges = cluster::bridges(&snapshot.caches, settings, &cluster.cluster);
        Self::on_cluster(cluster, bridges, simulation, snapshot, settings, now)
    }

    /// For a snapshot that may lack the Nodes. A cluster with private addresses is taken to have a gateway.
    pub fn with_facts(facts: ClusterFacts, snapshot: &Snapshot, settings: &Settings, now: Timestamp) -> Self {
        let ClusterFacts { cluster, bridges, uid_holders } = facts;
        let bridges = bridges.unwrap_or_else(|| cluster::bridges(&snapshot.caches, settings, &cluster));
        let index = Some(*Role::Gateway.indices().start());
        let gateway = Member { name: String::new(), index, addresses: vec![Ipv4Addr::UNSPECIFIED.into()] };
        let fabric = Fabric { nodes: vec![gateway], vpn_pool: settings.gateway_ipv4_pool, ..Fabric::default() };
        let simulation = Simulation::new(snapshot, &cluster.exempt_namespaces, uid_holders);
        let cluster = ClusterContent { fabric: cluster.private.and(Some(fabric)), cluster, retired: false };
        Self::on_cluster(cluster, bridges, simulation, snapshot, settings, now)
    }

    fn on_cluster(
        cluster: ClusterContent,
        bridges: Bridges,
        mut simulation: Simulation,
        snapshot: &Snapshot,
        settings: &Settings,
        now: Timestamp,
    ) -> Self {
        let keys = keys();
        let holder = cluster.fabric.as_ref().and_then(|fabric| crate::transit::bridge_holder(fabric, &snapshot.caches));
        let (mut plans, mut objects) = (BTreeMap::new(), BTreeMap::new());
        for subject in subjects(snapshot) {
            let compiled = loop {
                let context = Context {
                    settings,
                    keys: &keys,
                    snapshot,
                    cluster: &cluster,
                    bridges: &bridges,
                    bridge_holder: holder.map(|gateway| gateway.name.as_str()),
                    provisioned: &simulation,
                    cluster_plan_failed: false,
                    failed_rosters: &BTreeMap::new(),
                    now,
                };
                let mut compiled = context.compile(&subject);
                if !simulation.perform(std::mem::take(&mut compiled.effects)) {
                    break compiled;
                }
            };
            objects.extend(compiled.objects.into_iter().map(|object| (object.id.clone(), object)));
            plans.extend(compiled.plan.map(|plan| (subject, plan)));
        }
        let named = BTreeSet::from_iter(plans.values().flat_map(PlanContent::groups));
        let groups =
            named.into_iter().map(|it| (it.clone(), Arc::new(groups::members(it, &snapshot.caches)))).collect();
        let mut preview = Self { cluster, addresses: ClusterAddresses::default(), bridges, plans, groups, objects };
        let restricted = preview.tenants().filter(|(_, plan)| plan.egress.is_some()).map(|(name, _)| name.to_owned());
        preview.addresses = rosters::of_cluster(snapshot, settings, &preview.cluster.cluster, &restricted.collect());
        preview
    }

    pub fn tenants(&self) -> impl Iterator<Item = (&str, &TenantPlan)> {
        self.plans.iter().filter_map(|entry| match entry {
            (Subject::Tenant(name), PlanContent::Tenant(content)) => Some((name.as_str(), content)),
            _ => None,
        })
    }

    pub fn tenant(&self, name: &str) -> Option<&TenantPlan> {
        match self.plans.get(&Subject::Tenant(name.to_owned()))? {
            PlanContent::Tenant(content) => Some(content),
            _ => None,
        }
    }

    pub fn policy(&self, name: &str) -> Option<&Policy> {
        match self.plans.get(&Subject::policy(name))? {
            PlanContent::Policy(content) => Some(&content.policy),
            _ => None,
        }
    }

    /// The UID that a tenant holds.
    pub fn uid_of(&self, tenant: &str) -> Option<u32> {
        self.tenant(tenant)?.user.as_ref().map(|user| user.uid)
    }

    /// The tenant that holds a UID.
    pub fn holder_of(&self, uid: u32) -> Option<&str> {
        let (name, _) = self.tenants().find(|(_, plan)| plan.user.as_ref().is_some_and(|user| user.uid == uid))?;
        Some(name)
    }
}

/// No Secret of a preview is ever written, so any keys will do.
fn keys() -> Keys {
    Keys { gateway: Some(GatewayKeys::new(SecretKey::new([0; 32]))), token: Some(TokenKey(SecretKey::new([0; 32]))) }
}

fn subjects(snapshot: &Snapshot) -> BTreeSet<Subject> {
    let subject = |id: &ObjectId| match id.kind {
        Kind::Tenant => Subject::Tenant(id.key.name.clone()),
        Kind::EgressRule | Kind::Peer | Kind::Grant => Subject::Tenant(id.key.namespace.clone()),
        Kind::Policy => Subject::policy(&id.key.name),
        Kind::Bridge => Subject::bridge(&id.key.name),
    };
    snapshot.caches.headers().map(|header| subject(&header.id)).collect()
}
