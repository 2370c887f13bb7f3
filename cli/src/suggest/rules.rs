//! The fewest rules that open what is needed and no more: one for each selector and set of ports.

use std::collections::{BTreeMap, BTreeSet};

use kube::ResourceExt;
use postern_crds::fields::{CidrText, HostText};
use postern_crds::v1alpha1::flows::Destination;
use postern_crds::v1alpha1::{LabelSelector, Port, ServiceTarget, TenantEgressRule, TenantEgressRuleSpec};
use postern_policy::CidrList;

use super::needs::Need;
use super::selector::MatchLabels;
use crate::object_name::UniqueNames;

const NAMES_FOR_A_WILDCARD: usize = 3;
/// What one rule can hold of its shortest lists.
const MAX_SERVICES: usize = 64;
const MAX_PORTS: usize = 128;
const MAX_NAMED_WORKLOADS: usize = 5;

pub struct Suggestion {
    pub rule: TenantEgressRule,
    pub doubts: BTreeSet<String>,
}

/// By destination, what one selector needs of it.
type Needed<'a> = BTreeMap<&'a Destination, Vec<&'a Need>>;

/// No suggestion has the name of an existing rule, which applying it would replace.
pub fn for_needs(namespace: &str, needs: Vec<Need>, existing: &[TenantEgressRule], wildcards: bool) -> Vec<Suggestion> {
    let mut names = UniqueNames::besides(existing.iter().map(ResourceExt::name_any));
    let mut suggestions = Vec::new();
    for (selector, needed) in by_selector(&needs) {
        let mut by_ports: BTreeMap<Vec<Port>, Needed<'_>> = BTreeMap::new();
        for (destination, needs) in needed {
            for ports in port_lists(&needs) {
                by_ports.entry(ports).or_default().insert(destination, needs.clone());
            }
        }
        for (ports, needed) in by_ports {
            let (services, others): (Vec<_>, Vec<_>) =
                needed.into_iter().partition(|(destination, _)| matches!(destination, Destination::Service(_)));
            let mut chunks = services.chunks(MAX_SERVICES).map(<[_]>::to_vec);
            let first = [others, chunks.next().unwrap_or_default()].concat();
            for chunk in [first].into_iter().chain(chunks) {
                let mut suggestion = suggestion(selector, &ports, &chunk.into_iter().collect(), wildcards, &mut names);
                suggestion.rule.metadata.namespace = Some(namespace.to_owned());
                suggestions.push(suggestion);
            }
        }
    }
    suggestions
}

/// A need goes to the widest selector that covers it and has the same need.
fn by_selector(needs: &[Need]) -> BTreeMap<&MatchLabels, Needed<'_>> {
    let mut by_selector: BTreeMap<&MatchLabels, Needed<'_>> = BTreeMap::new();
    for need in needs {
        let covers = |other: &&Need| {
            (&other.destination, &other.port) == (&need.destination, &need.port)
                && other.selector.iter().all(|(key, value)| need.selector.get(key) == Some(value))
        };
        let widest = needs.iter().filter(covers).min_by_key(|other| other.selector.len()).unwrap_or(need);
        by_selector.entry(&widest.selector).or_default().entry(&need.destination).or_default().push(need);
    }
    by_selector
}

/// Ports that follow each other become a range. An empty list stands for all traffic.
fn port_lists(needs: &[&Need]) -> Vec<Vec<Port>> {
    let Some(mut ports) = needs.iter().map(|need| need.port.clone()).collect::<Option<Vec<Port>>>() else {
        return vec![Vec::new()];
    };
    ports.sort_by_key(|port| (port.protocol, port.port));
    ports.dedup();
    ports.dedup_by(|next, kept| {
        let follows = next.protocol == kept.protocol && next.port == kept.end_port.or(kept.port).map(|last| last + 1);
        if follows {
            kept.end_port = next.port;
        }
        follows
    });
    ports.chunks(MAX_PORTS).map(<[_]>::to_vec).collect()
}

fn suggestion(
    selector: &MatchLabels,
    ports: &[Port],
    needed: &Needed<'_>,
    wildcards: bool,
    names: &mut UniqueNames,
) -> Suggestion {
    let needs = || needed.values().flatten();
    let mut doubts = BTreeSet::from_iter(needs().flat_map(|need| need.doubts.iter().cloned()));
    let (mut spec, mut hosts, mut addresses) = (TenantEgressRuleSpec::default(), Vec::new(), Vec::new());
    for (destination, needs) in needed {
        match destination {
            Destination::Service(key) => {
                spec.services.extend(key.split_once('/').map(|(namespace, name)| ServiceTarget::new(namespace, name)));
            }
            Destination::Host(host) if wildcards && needs.iter().any(|need| need.is_exact) => {
                spec.hosts.push(HostText(host.clone()));
            }
            Destination::Host(host) => hosts.push(host.as_str()),
            Destination::Address(address) => addresses.extend(address.parse::<postern_policy::Cidr>()),
        }
    }
    let hosts =
        if wildcards { with_wildcards(&hosts, &mut doubts) } else { hosts.into_iter().map(Into::into).collect() };
    spec.hosts.extend(hosts.into_iter().map(HostText));
    let ranges = CidrList::from(addresses).aggregated();
    let text = |cidr: postern_policy::Cidr| {
        if cidr.first() == cidr.last() { cidr.first().to_string() } else { cidr.to_string() }
    };
    spec.cidrs = ranges.iter().map(|cidr| CidrText(text(cidr))).collect();
    spec.ports = ports.to_vec();
    if !selector.is_empty() {
        spec.pod_selector = Some(LabelSelector::of_labels(selector.iter().map(|(key, value)| (&key[..], &value[..]))));
    }

    let workloads = Vec::from_iter(BTreeSet::from_iter(needs().map(|need| need.workload.as_str())));
    let more = if workloads.len() > MAX_NAMED_WORKLOADS { " and others" } else { "" };
    spec.description =
        Some(format!("Seen from {}{more}", workloads[..workloads.len().min(MAX_NAMED_WORKLOADS)].join(", ")));
    let who = if selector.is_empty() { "all" } else { workloads[0].rsplit('/').next().unwrap_or_default() };
    let what = match ports.first() {
        Some(Port { port: Some(port), .. }) => port.to_string(),
        Some(Port { protocol: Some(protocol), .. }) => protocol.name().to_lowercase(),
        _ => "any".into(),
    };
    Suggestion { rule: TenantEgressRule::new(&names.take(&format!("{who}-{what}")), spec), doubts }
}

/// A top-level domain never gets one.
fn with_wildcards(hosts: &[&str], doubts: &mut BTreeSet<String>) -> BTreeSet<String> {
    let parent = |host: &str| host.split_once('.').map(|(_, parent)| parent.to_owned()).filter(|it| it.contains('.'));
    let mut listed = BTreeSet::new();
    for &host in hosts {
        let siblings = hosts.iter().filter(|other| parent(other) == parent(host)).count();
        match parent(host).filter(|_| siblings >= NAMES_FOR_A_WILDCARD) {
            Some(parent) => {
                doubts
                    .insert(format!("*.{parent} stands for {siblings} names, and opens anyone's name under {parent}"));
                listed.insert(format!("*.{parent}"))
            }
            None => listed.insert(host.to_owned()),
        };
    }
    listed
}
