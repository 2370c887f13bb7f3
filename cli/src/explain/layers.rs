//! Asks the evaluator, and puts each layer's decision into words.

use std::net::IpAddr;

use kube::ResourceExt;
use postern_compiler::Kind;
use postern_crds::status::Reason;
use postern_policy::private::{self, AddressPlan, Listener, Tenancy};
use postern_policy::rules::{Action, Attempt, EgressDecision, Group, Layers, Policy, PolicyDecision, Target};
use postern_policy::{Connection, DNS_PORT, Endpoint, Exemption, Transport};

use super::answer::{Layer, Outcome, Step};
use super::crossings::Tunnels;
use super::subject::{ResolvedCaller, Standing, not_in_force};
use crate::inventory::{Inventory, in_namespace};
use crate::output::count;

/// The policies that apply to the caller, by name.
pub fn policies<'a>(inventory: &'a Inventory, subject: &ResolvedCaller, notes: &mut Vec<String>) -> Vec<&'a Policy> {
    let mut policies = Vec::new();
    for object in &inventory.policies {
        let name = object.name_any();
        let Some(policy) = inventory.preview().policy(&name) else { continue };
        let tenant = subject.caller.tenant.as_deref();
        if let Some(tenant) = tenant.filter(|&it| !inventory.namespaces.iter().any(|known| known.name_any() == it))
            && policy.namespace_selector.is_some()
        {
            notes.push(format!(
                "the labels of the namespace {tenant} are not known, and ForwardingPolicy/{name} selects by them"
            ));
        }
        if subject.standing != Standing::Governed || !inventory.applies(policy, &subject.caller) {
            continue;
        }
        match inventory.compilation().object(Kind::Policy, object).and_then(|it| it.problem.as_ref()) {
            Some(problem) if problem.reason == Reason::InvalidSpec => {
                notes.push(format!("ForwardingPolicy/{name} denies everything: {}", problem.message))
            }
            _ => notes.extend(not_in_force(inventory, object, object.status.as_ref().map(|status| &status.common))),
        }
        policies.push(policy);
    }
    policies.sort_by_key(|policy| &policy.name);
    policies
}

/// `groups` are those that the destination is in whatever its address, if the question tells which pod or Service it is.
pub fn judge(
    inventory: &Inventory,
    subject: &ResolvedCaller,
    policies: &[&Policy],
    connection: &Connection,
    groups: Option<&[Group]>,
    notes: &mut Vec<String>,
) -> (bool, Vec<Step>) {
    let tenancy = tenancy(inventory, subject, connection, notes);
    let tunnels = Tunnels::of(inventory);
    let (crossings, tenant) = (tunnels.crossings(), subject.caller.tenant.as_deref());
    let mut layers =
        Layers::of_policies(&inventory.cluster, policies.to_vec()).with_allowlist(subject.allowlist.as_ref());
    (layers.tenancy, layers.crossings) = (tenancy.as_ref(), &crossings);
    if subject.caller.transport.is_local() {
        layers.audit = tenant.and_then(|name| inventory.preview().tenant(name)?.audit.as_ref());
    }
    let namespace_labels = tenant.map(|name| inventory.namespace_labels(name));
    let mut attempt = Attempt::new(&subject.caller, connection)
        .with_labels(subject.pod_labels.as_ref(), namespace_labels.as_ref())
        .with_groups(&inventory.preview().groups);
    attempt.also_in = groups.unwrap_or_default();
    let verdict = layers.judge(&attempt);

    let mut steps = Vec::from_iter(subject.gate.clone());
    steps.extend(verdict.private.map(private_step));
    steps.extend(verdict.crossing.map(|crossing| tunnels.step(crossing)));
    if subject.standing == Standing::Governed {
        steps.extend(verdict.exemption.map(exemption_step));
        steps.extend(verdict.egress.map(|decision| allowlist_step(inventory, subject, decision)));
        steps.extend(verdict.audited.filter(|&it| Some(it) != verdict.egress).map(audit_step));
        steps.extend(verdict.policies.iter().copied().map(policy_step));
    }
    if verdict.exemption.is_none() && subject.standing == Standing::Governed {
        steps.extend(policies.is_empty().then(|| Step::new(Layer::Policy, true, "no ForwardingPolicy applies")));
        note_unknowns(&layers, subject, connection, notes);
        let names_pods = inventory.preview().groups.keys().any(|group| !group.is_service());
        if names_pods
            && groups.is_none()
            && !inventory.is_live
            && connection.delivered.address.is_none_or(could_be_a_pod)
        {
            notes.push("rules name pods by their labels: if the destination is one, say which with --to-pod".into());
        }
        let is_unlisted = verdict.egress == Some(EgressDecision::Unlisted) && subject.caller.transport.is_local();
        if is_unlisted && !inventory.is_live && connection.delivered.address.is_some_and(could_be_a_pod) {
            notes.push("if that address is one of the tenant's own pods, say so with --within-tenant".into());
        }
    }
    (verdict.allows() && subject.gate.as_ref().is_none_or(|gate| gate.verdict != Outcome::Denied), steps)
}

/// The private addresses that the caller may use. For a system user, those of whoever has the one that it calls.
fn tenancy(
    inventory: &Inventory,
    subject: &ResolvedCaller,
    connection: &Connection,
    notes: &mut Vec<String>,
) -> Option<Tenancy> {
    let Some(IpAddr::V6(to)) = connection.delivered.address else { return None };
    let (index, owner) = (AddressPlan::index_of(to), to.to_bits() as u32);
    let uid = match subject.standing {
        Standing::System => owner,
        _ => inventory.preview().uid_of(subject.caller.tenant.as_deref()?)?,
    };
    if inventory.cluster.private?.tenant_address(index, uid) != to {
        return None;
    }
    let tenant = inventory.holder_of(uid)?;
    let allocated = tenant.status.iter().flat_map(|status| &status.services);
    let listeners = tenant.spec.services.iter().filter_map(|service| {
        let port = u16::try_from(service.port).ok()?;
        match allocated.clone().find(|it| it.name == service.name).map(|it| it.address.parse()) {
            Some(Ok(IpAddr::V6(address))) => Some(Listener { index: AddressPlan::index_of(address), port }),
            _ if inventory.is_live || connection.delivered.port != Some(port) => None,
            _ => {
                notes.push(format!(
                    "only a cluster knows its nodes' addresses: {to} is taken to be on {}",
                    service.node
                ));
                Some(Listener { index, port })
            }
        }
    });
    Some(Tenancy { uid, listeners: listeners.collect() })
}

fn exemption_step(exemption: Exemption) -> Step {
    let why = match exemption {
        Exemption::Namespace => "its namespace is never a subject",
        Exemption::Dns => "port 53 of a configured resolver always passes",
    };
    Step::new(Layer::Exemption, true, why)
}

fn private_step(decision: private::Decision) -> Step {
    let why = match decision {
        private::Decision::Echo => "a tenant's address answers ICMP echo",
        private::Decision::ListedPort => "the Tenant's services list this port for that node",
        private::Decision::UnlistedPort => "the Tenant's services do not list this port for that node",
        private::Decision::NotOwn => "this private address is not the caller's own",
    };
    Step::new(Layer::Private, decision.allows(), why)
}

fn allowlist_step(inventory: &Inventory, subject: &ResolvedCaller, decision: EgressDecision<'_>) -> Step {
    let tenant = subject.caller.tenant.as_deref().unwrap_or_default();
    let is_tunnelled = !subject.caller.transport.is_local();
    let step = |why: String| Step::new(if is_tunnelled { Layer::Reach } else { Layer::Egress }, decision.allows(), why);
    match decision {
        EgressDecision::Listed(rule) if is_tunnelled => step(rule.name.clone()),
        EgressDecision::Unlisted if subject.caller.transport == Transport::Federation => {
            step("neither the bridge's ingress nor a live grant opens it to this source".into())
        }
        EgressDecision::Unlisted if is_tunnelled => {
            step("a peer reaches only its tenant's database and valkey addresses and its exposed Services".into())
        }
        EgressDecision::Unrestricted if in_namespace(&inventory.rules, tenant).next().is_some() => {
            step(format!("{tenant} has only Audit rules, so it is unrestricted"))
        }
        EgressDecision::Unrestricted => step(format!("{tenant} has no TenantEgressRule, so it is unrestricted")),
        EgressDecision::WithinTenant => step("traffic within the tenant is not egress".into()),
        EgressDecision::Listed(rule) => step("lists it".into()).by(format!("TenantEgressRule/{}", rule.name), None),
        EgressDecision::Unlisted => {
            let rules = in_namespace(&inventory.rules, tenant).filter(|rule| rule.spec.is_enforced());
            let rules = count(rules.count(), "TenantEgressRule");
            step(format!("{tenant} has {rules}, and none lists it"))
        }
    }
}

fn audit_step(decision: EgressDecision<'_>) -> Step {
    let step = |why: &str| Step::new(Layer::Audit, true, why);
    match decision {
        EgressDecision::Listed(rule) => step("would list it").by(format!("TenantEgressRule/{}", rule.name), None),
        EgressDecision::Unlisted => {
            Step { verdict: Outcome::Audited, ..step("if every rule were enforced, none would list it") }
        }
        EgressDecision::WithinTenant | EgressDecision::Unrestricted => step("traffic within the tenant is not egress"),
    }
}

fn policy_step(decision: PolicyDecision<'_>) -> Step {
    let action = decision.action();
    let why = match decision.rule {
        Some(rule) => format!("{} is the first rule that matches, and it says {action:?}", rule.name),
        None => format!("no rule matches, and the default is {action:?}"),
    };
    let step = Step::new(Layer::Policy, decision.allows(), why)
        .by(format!("ForwardingPolicy/{}", decision.policy.name), decision.rule.map(|rule| rule.name.clone()));
    if decision.allows() && action == Action::Deny { Step { verdict: Outcome::Audited, ..step } } else { step }
}

/// Says which rules could have decided otherwise, had more been known.
fn note_unknowns(layers: &Layers<'_>, subject: &ResolvedCaller, connection: &Connection, notes: &mut Vec<String>) {
    let is_hidden = connection.dialled == Endpoint::default();
    let to = if is_hidden { &connection.delivered } else { &connection.dialled };
    if is_hidden {
        notes.push("a restricted tenant's externalIPs open nothing, so only the endpoint was matched".into());
    }
    let of_policies = layers.policies.iter().flat_map(|it| &it.rules).filter(|rule| rule.concerns(&subject.caller));
    let of_allowlist = layers.allowlist.into_iter().flat_map(|it| &it.rules);
    let targets: Vec<&Target> = (of_policies.map(|rule| &rule.target).chain(of_allowlist.map(|rule| &rule.target)))
        .filter(|target| target.ports.matches(connection.protocol, connection.delivered.port))
        .collect();
    match to.names.first() {
        Some(name) if to.address.is_none() && targets.iter().any(|target| !target.cidrs.is_empty()) => {
            notes.push(format!(
                "the address of {name} is not known, so no rule's cidrs matched: give it with --resolved {name}=ADDRESS"
            ))
        }
        None if targets.iter().any(|target| !target.hosts.is_empty()) => notes.push(
            "no name is known for the address, so no rule's hosts matched: give one with --resolved NAME=ADDRESS"
                .into(),
        ),
        _ => {}
    }
    let has_selectors = layers.allowlist.iter().flat_map(|it| &it.rules).any(|rule| rule.pod_selector.is_some());
    if has_selectors && subject.pod_labels.is_none() && subject.caller.transport == Transport::Pod {
        notes.push(
            "the pod's labels are not known, so no rule with a podSelector matched: ask about pod:NS/NAME".into(),
        );
    }
    if to.port == Some(DNS_PORT) && subject.caller.transport.is_local() {
        notes.push("if that is the cluster's DNS or the node's own resolver, it passes: say so with --resolver".into());
    }
}

fn could_be_a_pod(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}
