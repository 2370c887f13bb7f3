//! From objects to cards and arrows.

use std::collections::{BTreeSet, HashMap};

use kube::ResourceExt;
use postern_compiler::Kind;
use postern_crds::service::is_exposed;
use postern_crds::status::Activity;
use postern_crds::v1alpha1::{Port, TenantEgressRule};
use postern_policy::federation::{Bridge, Bridges};
use postern_policy::gateway::REACHABLE_ROLES;
use postern_policy::private::{AddressPlan, Role};
use postern_policy::rules::{Mode, Target};
use postern_policy::{Caller, Transport};

use super::{Arrow, Card, CardKind, Graph};
use crate::explain::why_barred;
use crate::inventory::{Inventory, in_namespace};

/// A card shows this much of a list. `postern explain` knows the rest.
const MAX_ITEMS: usize = 3;

struct Survey<'a> {
    inventory: &'a Inventory,
    bridges: &'a Bridges,
    graph: Graph,
    /// The destinations by title, so that callers share them.
    known: HashMap<String, usize>,
}

/// With `only`, what concerns that one tenant.
pub fn survey(inventory: &Inventory, only: Option<&str>) -> Graph {
    let mut survey =
        Survey { inventory, bridges: &inventory.preview().bridges, graph: Graph::default(), known: HashMap::new() };
    let tunnels = inventory.bridges.iter().filter_map(|bridge| bridge.spec.tunnel.as_ref());
    let tenants: BTreeSet<String> = (inventory.tenants.iter().map(ResourceExt::name_any))
        .chain(inventory.rules.iter().filter_map(ResourceExt::namespace))
        .chain(inventory.peers.iter().filter_map(ResourceExt::namespace))
        .chain(inventory.pods.iter().filter_map(ResourceExt::namespace))
        .chain(tunnels.flat_map(|tunnel| tunnel.senders.clone()))
        .collect();
    let is_shown = |namespace: &str| only.is_none_or(|only| only == namespace);
    for tenant in tenants.iter().filter(|name| is_shown(name) && !inventory.is_exempt(name)) {
        survey.tenant(tenant);
        survey.peers(tenant);
    }
    let of_bridges = inventory.bridges.iter().map(|bridge| &bridge.spec.peer);
    for peer in of_bridges.chain(inventory.grants.iter().map(|grant| &grant.spec.peer)).collect::<BTreeSet<_>>() {
        survey.federation(peer, is_shown);
    }
    survey.graph
}

impl Survey<'_> {
    /// A caller that reaches nothing is drawn too, except another organisation.
    fn add(&mut self, kind: CardKind, caller: &Caller, mut details: Vec<String>, reach: Vec<(Card, bool)>) {
        if kind == CardKind::Federation && reach.is_empty() {
            return;
        }
        let policies = self.inventory.policies.iter().filter_map(|it| self.inventory.preview().policy(&it.name_any()));
        details.extend(abridged(policies.filter(|policy| self.inventory.applies(policy, caller)).map(|policy| {
            let audit = if policy.mode == Mode::Audit { ", audit" } else { "" };
            format!("policy {} (default {:?}{audit})", policy.name, policy.default)
        })));
        let from = self.graph.callers.len();
        self.graph.callers.push(Card { kind, title: caller.principals.first().cloned().unwrap_or_default(), details });
        for (card, open) in reach {
            let to = *self.known.entry(card.title.clone()).or_insert(self.graph.destinations.len());
            if to == self.graph.destinations.len() {
                self.graph.destinations.push(card);
            }
            match self.graph.arrows.iter_mut().rev().take_while(|it| it.from == from).find(|it| it.to == to) {
                Some(arrow) => arrow.open |= open,
                None => self.graph.arrows.push(Arrow { from, to, open }),
            }
        }
    }

    /// Those that the caller reaches. Only a status tells the role of a service's node.
    fn private_services(&self, tenant: &str, caller: CardKind) -> Vec<Card> {
        let holder = self.inventory.preview().uid_of(tenant).and_then(|uid| self.inventory.holder_of(uid));
        let role = |name: &str| {
            let allocated = holder?.status.as_ref()?.services.iter().find(|it| it.name == name)?;
            Role::of_index(AddressPlan::index_of(allocated.address.parse().ok()?))
        };
        let is_reached = |name| caller != CardKind::Peer || role(name).is_none_or(|it| REACHABLE_ROLES.contains(&it));
        let services = holder.into_iter().flat_map(|it| &it.spec.services).filter(|it| is_reached(&it.name));
        services
            .map(|it| listed(format!("{tenant}'s {}", it.name), [format!("{}, port {}", it.node, it.port)]))
            .collect()
    }

    fn tenant(&mut self, tenant: &str) {
        let rules: Vec<_> = in_namespace(&self.inventory.rules, tenant).collect();
        let allowlist = self.inventory.preview().tenant(tenant).and_then(|plan| plan.egress.as_ref());
        let in_force: HashMap<&str, &Target> =
            allowlist.iter().flat_map(|it| &it.rules).map(|rule| (rule.name.as_str(), &rule.target)).collect();
        let with_destinations = rules.iter().filter(|rule| !rule.spec.default_deny);
        let mut reach: Vec<_> =
            with_destinations.map(|rule| (rule_card(tenant, rule), in_force.contains_key(&*rule.name_any()))).collect();
        if allowlist.is_none() {
            let details = vec!["no enforced egress rule".into()];
            reach.push((Card { kind: CardKind::Unrestricted, title: "anywhere".into(), details }, true));
        }
        for object in &self.inventory.bridges {
            let bridge = self.bridges.of_peer(&object.spec.peer).iter().find(|it| it.name == object.name_any());
            let Some((bridge, tunnel)) = bridge.and_then(|bridge| Some((bridge, bridge.tunnel.as_ref()?))) else {
                continue;
            };
            // A restricted sender needs a rule for the far side as well.
            let is_listed = |target: &&Target| {
                !target.hosts.is_empty()
                    || target.cidrs.iter().any(|own| tunnel.remote_cidrs.iter().any(|it| it.overlaps(own)))
            };
            if tunnel.senders.iter().any(|sender| sender == tenant) {
                let card =
                    listed(format!("bridge {}", bridge.name), abridged(tunnel.remote_cidrs.iter().map(String::from)));
                reach.push((card, bridge.is_active() && (allowlist.is_none() || in_force.values().any(is_listed))));
            }
        }
        reach.extend(self.private_services(tenant, CardKind::Tenant).into_iter().map(|card| (card, true)));
        let user = self.inventory.preview().uid_of(tenant).map(|uid| format!(" and UID {uid}")).unwrap_or_default();
        let is_closed =
            allowlist.is_some_and(|list| list.rules.is_empty()).then(|| "restricted, with nothing opened".into());
        let state =
            is_closed.into_iter().chain(rules.iter().any(|it| !it.spec.is_enforced()).then(|| "audited".into()));
        let caller = Caller::of_tenant(Transport::Pod, tenant, &self.inventory.scopes(tenant));
        self.add(CardKind::Tenant, &caller, [format!("its pods{user}")].into_iter().chain(state).collect(), reach);
    }

    fn peers(&mut self, tenant: &str) {
        let inventory = self.inventory;
        for peer in in_namespace(&inventory.peers, tenant) {
            let barred = why_barred(inventory, peer);
            let exposed = in_namespace(&inventory.services, tenant).filter(|service| is_exposed(service));
            let cards = self
                .private_services(tenant, CardKind::Peer)
                .into_iter()
                .chain(exposed.map(|it| service_card(tenant, &it.name_any())));
            let reach = cards.map(|card| (card, barred.is_none())).collect();
            let fingerprint = peer.spec.public_key.parse().map(|key| key.fingerprint()).unwrap_or_default();
            let caller = Caller::peer(tenant, &self.inventory.scopes(tenant), &peer.name_any(), &fingerprint);
            self.add(CardKind::Peer, &caller, peer.spec.display_name.iter().cloned().chain(barred).collect(), reach);
        }
    }

    fn federation(&mut self, peer: &str, is_shown: impl Fn(&str) -> bool) {
        let bridges = self.bridges.of_peer(peer);
        let mut reach = Vec::new();
        for bridge in bridges {
            let ingress = bridge.tunnel.iter().flat_map(|tunnel| &tunnel.ingress).filter(|it| is_shown(&it.namespace));
            reach.extend(ingress.map(|service| (service_card(&service.namespace, &service.name), bridge.is_active())));
        }
        let grants = self.inventory.grants.iter().filter_map(|object| Some((object, object.grant().ok()?)));
        for (object, grant) in grants.filter(|(_, grant)| grant.peer == peer && is_shown(&grant.namespace)) {
            let scopes: Vec<_> = grant.scopes.iter().map(|scope| scope.name()).collect();
            let resource = grant
                .resource_id
                .as_ref()
                .map_or_else(|| format!("every {}", grant.resource_kind), |id| format!("{} {id}", grant.resource_kind));
            let card = listed(format!("grant {}/{}", grant.namespace, grant.name), [resource, scopes.join(", ")]);
            let compiled = self.inventory.compilation().object(Kind::Grant, object);
            reach.push((card, compiled.is_some_and(|it| it.activity == Some(Activity::Active))));
        }
        let state = |bridge: &Bridge| bridge.fault.as_ref().map_or(bridge.state.to_string(), |_| "not usable".into());
        let details = abridged(bridges.iter().map(|bridge| format!("bridge {}: {}", bridge.name, state(bridge))));
        self.add(CardKind::Federation, &Caller::federated(peer), details, reach);
    }
}

fn listed(title: String, details: impl IntoIterator<Item = String>) -> Card {
    Card { kind: CardKind::Listed, title, details: details.into_iter().collect() }
}

fn service_card(namespace: &str, name: &str) -> Card {
    listed(format!("Service {namespace}/{name}"), [])
}

fn rule_card(tenant: &str, rule: &TenantEgressRule) -> Card {
    let spec = &rule.spec;
    let cidrs = spec.cidr.iter().chain(&spec.cidrs).map(|cidr| cidr.0.clone());
    let compiled = spec.compile("").ok().flatten();
    let groups = compiled.iter().flat_map(|rule| &rule.target.groups).map(ToString::to_string);
    let mut details = abridged(spec.hosts.iter().map(|host| host.0.clone()).chain(groups).chain(cidrs));
    let ports = spec.ports.iter().map(|Port { port, end_port, protocol, .. }| {
        let range = port.map(|first| end_port.map_or(first.to_string(), |last| format!("{first}-{last}")));
        Vec::from_iter(range.into_iter().chain(protocol.map(|it| it.name().to_owned()))).join("/")
    });
    for (word, items) in [("except", abridged(spec.except.iter().map(|cidr| cidr.0.clone()))), ("on", abridged(ports))]
    {
        details.extend((!items.is_empty()).then(|| format!("{word} {}", items.join(", "))));
    }
    let selector = compiled.and_then(|rule| rule.pod_selector);
    details.extend(selector.map(|it| if it.is_empty() { "for pods only".into() } else { format!("for pods {it}") }));
    details.extend((!spec.is_enforced()).then(|| "audit".into()));
    listed(format!("rule {tenant}/{}", rule.name_any()), details)
}

fn abridged(items: impl Iterator<Item = String>) -> Vec<String> {
    let mut items: Vec<_> = items.collect();
    if items.len() > MAX_ITEMS + 1 {
        let rest = items.drain(MAX_ITEMS..).count();
        items.push(format!("and {rest} more"));
    }
    items
}
