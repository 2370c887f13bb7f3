//! The Services and pods that a destination is among, where its address cannot tell. Manifests have no addresses.

use anyhow::{Context, Result};
use kube::ResourceExt;
use postern_policy::rules::Group;

use super::names::{self, Target};
use super::question::Question;
use crate::inventory::{Inventory, named};

/// `tenant` is the caller's, and `namespace` that of a pod that names none.
pub fn of_destination(
    question: &Question,
    inventory: &Inventory,
    tenant: Option<&str>,
    namespace: &str,
) -> Result<Vec<Group>> {
    let (to, snapshot) = (&question.to.0, &inventory.compilation().snapshot);
    let chain = to.names.first().map(|name| Target::chain(name, inventory, tenant)).unwrap_or_default();
    let service = chain.last().and_then(names::qualified_service);
    let mut pod = None;
    if let Some(name) = &question.to_pod {
        let namespace = name.namespace(namespace);
        let found = named(&inventory.pods, namespace, &name.name);
        let found = found.with_context(|| format!("there is no pod or workload {} in {namespace}", name.name))?;
        pod = Some((snapshot.namespace_labels(namespace), found.labels().clone().into()));
    }
    let has_port = |namespace: &str, name: &str| {
        let known = snapshot.caches.services.get(&postern_runtime::Key::new(namespace, name));
        known.is_none_or(|it| {
            it.named_ports.iter().any(|own| (Some(own.1), Some(own.2)) == (question.protocol.0, to.port))
        })
    };
    let groups = inventory.preview().groups.iter().filter(|(group, members)| match group {
        Group::Service { namespace, name, ports } => {
            members.sockets().is_empty()
                && !inventory.is_live
                && service == Some((name, namespace))
                && to.port.is_some()
                && ports.matches(question.protocol.0, to.port)
                && has_port(namespace, name)
        }
        Group::Pods { namespaces, pods } => {
            pod.as_ref().is_some_and(|(of_namespace, own)| namespaces.matches(of_namespace) && pods.matches(own))
        }
        _ => false,
    });
    Ok(groups.map(|(group, _)| group.clone()).collect())
}
