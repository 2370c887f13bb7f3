//! What a name resolves to, as far as the cluster's Services and the question's flags tell.
//!
//! A name is never looked up from here: the caller's resolver may give another answer than this machine's.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use postern_crds::service::service_ports;
use postern_policy::{HostName, MAX_ALIAS_CHAIN, NameScope};

use super::question::Question;
use super::services;
use crate::inventory::{Inventory, named, pod};

/// A name that is dialled.
pub struct Target {
    /// The name that the resolver is asked for, and those that ExternalName Services lead to from there.
    pub chain: Vec<HostName>,
    addresses: Vec<IpAddr>,
}

impl Target {
    /// `tenant` is the caller's, if it has a search path.
    pub fn of(
        name: &HostName,
        question: &Question,
        inventory: &Inventory,
        tenant: Option<&str>,
        notes: &mut Vec<String>,
    ) -> Self {
        let chain = Self::chain(name, inventory, tenant);
        let given = question.resolved.iter().filter(|it| it.name == *name || chain.contains(&it.name));
        let mut addresses = Vec::from_iter(given.map(|it| it.address));
        if addresses.is_empty()
            && let Some(service) = chain.last().and_then(|last| service_called(last, inventory, None))
        {
            addresses.extend(service_ports(service).into_iter().map(|port| port.address));
            addresses.dedup();
            if addresses.is_empty() {
                addresses = services::headless_addresses(inventory, service);
            }
        }
        if let Some((service, namespace)) = chain.last().and_then(qualified_service)
            && addresses.is_empty()
            && question.delivered_to.is_none()
        {
            notes.push(format!(
                "no ClusterIP is known for the Service {namespace}/{service}: name an endpoint with --delivered-to, and add \
                 --within-tenant if it is one of the tenant's own pods"
            ));
        }
        Self { chain, addresses }
    }

    /// Completes a Service's short name, and follows its aliases.
    pub fn chain(name: &HostName, inventory: &Inventory, tenant: Option<&str>) -> Vec<HostName> {
        let domain = inventory.name_scope().cluster_domain().to_owned();
        let mut service = service_called(name, inventory, tenant);
        let completed = match (service, name.within("svc")) {
            (_, Some(_)) => format!("{name}.{domain}"),
            (Some(it), None) if qualified_service(name).is_none() => {
                format!("{}.{}.svc.{domain}", it.name_any(), it.namespace().unwrap_or_default())
            }
            _ => name.to_string(),
        };
        let first = match completed.parse() {
            Ok(completed) if tenant.is_some() => completed,
            _ => name.clone(),
        };
        let mut chain = vec![first];
        while let Some(alias) = service.and_then(|it| it.spec.as_ref()?.external_name.as_ref()?.parse().ok())
            && chain.len() <= MAX_ALIAS_CHAIN
        {
            service = service_called(&alias, inventory, None);
            chain.push(alias);
        }
        chain
    }

    /// There is at least one, which is `None` if no address is known.
    pub fn addresses(&self) -> Vec<Option<IpAddr>> {
        if self.addresses.is_empty() { vec![None] } else { self.addresses.iter().copied().map(Some).collect() }
    }
}

/// The names that a node takes an address for, once a resolver has given it to `tenant` at the end of `chain`.
pub fn standing_for(
    chain: &[HostName],
    address: Option<IpAddr>,
    inventory: &Inventory,
    tenant: Option<&str>,
) -> Vec<HostName> {
    let Some(tenant) = tenant else { return chain[..1].to_vec() };
    let scope: NameScope = inventory.name_scope();
    let is_a_pods = |address: IpAddr| inventory.pods.iter().flat_map(pod::addresses).any(|it| it == address);
    let is_internal = address.is_some_and(|address| scope.is_internal(address) || is_a_pods(address));
    (0..chain.len()).flat_map(|start| scope.names(tenant, &chain[start..], is_internal)).collect()
}

/// The Service and the namespace of `SERVICE.NAMESPACE.svc`, under any cluster domain.
pub fn qualified_service(name: &HostName) -> Option<(&str, &str)> {
    match Vec::from_iter(name.as_str().split('.'))[..] {
        [service, namespace, "svc", ..] => Some((service, namespace)),
        _ => None,
    }
}

/// With a `tenant`, also the Service that its search path finds for `SERVICE` or `SERVICE.NAMESPACE`.
fn service_called<'a>(name: &HostName, inventory: &'a Inventory, tenant: Option<&str>) -> Option<&'a Service> {
    let short = || tenant.map(|own| name.as_str().split_once('.').unwrap_or((name.as_str(), own)));
    let (service, namespace) = qualified_service(name).or_else(short)?;
    named(&inventory.services, namespace, service)
}
