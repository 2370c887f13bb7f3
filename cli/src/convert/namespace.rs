//! What the policies of one namespace allow together, and the objects that say the same.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use postern_crds::fields::{CidrText, Principal};
use postern_crds::v1alpha1::{
    Action, ForwardingPolicy, ForwardingPolicySpec, ForwardingRule, LabelSelector, PodsTarget, Port, Target,
    TenantEgressRule, TenantEgressRuleSpec, Transport,
};
use postern_policy::rules::{NAMESPACE_NAME_LABEL, Selector};
use postern_policy::{Cidr, CidrList, DNS_PORT};
use serde::Serialize;

use super::field::{Field, Read, opens_part_of, private_ranges, texts};
use crate::admission;
use crate::inventory::pod;
use crate::manifests::Remark;
use crate::object_name::UniqueNames;

const MAX_POLICY_RULES: usize = 1024;

#[derive(Default)]
pub struct Namespace<'a> {
    /// The pods that reach only what is allowed, each with the place that says so. `None`: which pods is not known.
    isolated: Vec<(Field<'a>, Option<Selector>)>,
    allowed: Vec<(Field<'a>, TenantEgressRuleSpec)>,
    /// Ranges that are denied whatever is allowed.
    pub denied: Vec<Cidr>,
    /// Whether something is denied that `except` cannot say.
    pub denies_more: bool,
}

/// The selector of one namespace.
pub fn named(namespace: &str) -> LabelSelector {
    LabelSelector::of_labels([(NAMESPACE_NAME_LABEL, namespace)])
}

/// A policy for the pods of one namespace that allows by default.
pub fn policy(name: &str, namespace: &str, rules: Vec<ForwardingRule>) -> ForwardingPolicy {
    let mut spec = ForwardingPolicySpec::new(Action::Allow);
    spec.applies_to = vec![Principal(format!("tenant:{namespace}"))];
    spec.rules = rules;
    spec.rules.iter_mut().for_each(|rule| rule.transports = vec![Transport::Pod]);
    ForwardingPolicy::new(&format!("{namespace}.{name}"), spec)
}

/// Fails if the API server would refuse a policy with this rule.
pub fn check_rule(source: &Field<'_>, rule: ForwardingRule) -> Read<ForwardingRule> {
    check(source, &policy("trial", "trial", vec![rule.clone()])).map(|()| rule)
}

fn check(source: &Field<'_>, object: &impl Serialize) -> Read<()> {
    admission::refusal(object).map_or(Ok(()), |invalid| Err(source.left_closed(format_args!("as Postern's {invalid}"))))
}

impl<'a> Namespace<'a> {
    pub fn isolate(&mut self, source: &Field<'a>, pods: Option<&LabelSelector>) {
        self.isolated.push((source.clone(), pods.and_then(|selector| selector.compile("").ok())));
    }

    /// `spec` has the destinations.
    pub fn allow(&mut self, source: &Field<'a>, pods: &LabelSelector, ports: &[Port], mut spec: TenantEgressRuleSpec) {
        spec.pod_selector = Some(pods.clone()).filter(|selector| *selector != LabelSelector::default());
        spec.ports = ports.to_vec();
        // Peers of one rule that have no exceptions of their own go into one object.
        if let Some((last_source, last)) = self.allowed.last_mut()
            && std::ptr::eq(last_source.value, source.value)
            && last.except == spec.except
            && last.ports == spec.ports
        {
            last.cidrs.extend(spec.cidrs);
            last.hosts.extend(spec.hosts);
            last.services.extend(spec.services);
            last.pods.extend(spec.pods);
        } else {
            self.allowed.push((source.clone(), spec));
        }
    }

    /// `pods` are those that are known to exist. There are no objects if no policy isolates any pod.
    pub fn finish(
        mut self,
        name: &str,
        pods: &[Pod],
        service_ranges: &CidrList,
        open_within: bool,
        remarks: &mut Vec<Remark>,
    ) -> (Vec<TenantEgressRule>, Option<ForwardingPolicy>) {
        let Some((first, _)) = self.isolated.first().cloned() else { return (Vec::new(), None) };
        self.name_restricted(&first, name, pods, remarks);
        if self.denies_more {
            self.allowed.clear();
        }
        let mut names = UniqueNames::default();
        let mut closed = TenantEgressRuleSpec::default();
        closed.default_deny = true;
        let mut rules = vec![TenantEgressRule::new(&names.take("converted-default-deny"), closed)];
        let mut carried = Vec::new();
        for (source, mut spec) in self.allowed {
            spec.cidrs.retain(|cidr| source.check_outside(service_ranges, cidr).map_err(|it| remarks.push(it)).is_ok());
            if spec.cidrs.is_empty() && spec.hosts.is_empty() && spec.services.is_empty() && spec.pods.is_empty() {
                continue;
            }
            spec.except.extend(texts(self.denied.iter().copied()));
            spec.description =
                Some(format!("From {} {}, {}", source.document.kind(), source.document.name(), source.path()));
            let rule = TenantEgressRule::new(&names.take(source.document.name()), spec);
            match check(&source, &rule) {
                Ok(()) => carried.push((source, rule)),
                Err(remark) => remarks.push(remark),
            }
        }
        let has_dns = |spec: &TenantEgressRuleSpec| {
            spec.ports.is_empty() || spec.ports.iter().any(|port| port.port == Some(DNS_PORT.into()))
        };
        if !carried.iter().any(|(_, rule)| rule.spec.pod_selector.is_none() && has_dns(&rule.spec)) {
            remarks
                .push(first.remark(format_args!("every pod of {name} can ask the cluster's DNS: no rule closes that")));
        }
        let policy = (!open_within).then(|| within_namespace(name, &carried, remarks));
        rules.extend(carried.into_iter().map(|(_, rule)| rule));
        rules.iter_mut().for_each(|rule| rule.metadata.namespace = Some(name.to_owned()));
        (rules, policy)
    }

    /// Postern restricts a whole namespace, where the other policies leave alone the pods that they do not select.
    fn name_restricted(&self, first: &Field<'_>, name: &str, pods: &[Pod], remarks: &mut Vec<Remark>) {
        let selectors = Vec::from_iter(self.isolated.iter().filter_map(|(_, selector)| selector.as_ref()));
        if selectors.iter().any(|selector| selector.is_empty()) {
            return;
        }
        remarks.push(
            first.remark(format_args!("every pod of {name} becomes restricted, also those that no policy selects")),
        );
        for pod in pods.iter().filter(|pod| !pod::is_finished(pod)) {
            let labels = pod.labels().clone().into();
            if !selectors.iter().any(|selector| selector.matches(&labels)) {
                let pod = pod.name_any();
                remarks.push(first.remark(format_args!("{name}/{pod} becomes restricted, and no policy selects it")));
            }
        }
    }
}

fn opens_private_addresses(spec: &TenantEgressRuleSpec) -> bool {
    let parsed = |texts: &[CidrText]| Vec::from_iter(texts.iter().filter_map(|text| text.0.parse().ok()));
    private_ranges().into_iter().any(|range| opens_part_of(range, &parsed(&spec.cidrs), &parsed(&spec.except)))
}

/// Egress rules never close traffic within a tenant, so this policy does. It cannot tell pods apart by their labels, and
/// allows only what all of them may reach.
fn within_namespace(
    name: &str,
    carried: &[(Field<'_>, TenantEgressRule)],
    remarks: &mut Vec<Remark>,
) -> ForwardingPolicy {
    let may_be_own = |pods: &&PodsTarget| {
        let selector = pods.namespace_selector.compile("").unwrap_or_default();
        selector.namespace_names().is_none_or(|names| names.contains(name))
    };
    let mut rules = Vec::new();
    for (source, TenantEgressRule { spec, metadata, .. }) in carried {
        let mut target = Target::default();
        target.pods = spec.pods.iter().filter(may_be_own).cloned().collect();
        target.services = spec.services.iter().filter(|service| service.namespace == name).cloned().collect();
        let may_open_own_pods = target != Target::default() || opens_private_addresses(spec);
        target.cidrs = spec.cidrs.clone();
        if target == Target::default() {
            continue;
        }
        (target.except, target.ports) = (spec.except.clone(), spec.ports.clone());
        let rule = ForwardingRule::new(metadata.name.as_deref().unwrap_or_default(), Action::Allow, target);
        match check_rule(source, rule) {
            Ok(rule) if spec.pod_selector.is_none() && rules.len() + 1 < MAX_POLICY_RULES => rules.push(rule),
            _ if !may_open_own_pods && spec.pod_selector.is_some() => {}
            _ => remarks.push(source.remark(format_args!(
                "stays closed within {name}, where Postern opens only what every pod may reach: see --open-within-namespace"
            ))),
        }
    }
    let mut own = Target::default();
    own.within_tenant = true;
    rules.push(ForwardingRule::new("other-pods-of-the-namespace", Action::Deny, own));
    policy("within-namespace", name, rules)
}
