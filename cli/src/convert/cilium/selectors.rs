//! Cilium's selectors, in which a pod's namespace and that namespace's labels are labels of the pod.

use postern_crds::v1alpha1::{LabelSelector, PodsTarget};
use postern_policy::rules::NAMESPACE_NAME_LABEL;

use crate::convert::field::{Field, Read};
use crate::convert::namespace::named;

const NAMESPACE_KEY: &str = "io.kubernetes.pod.namespace";
const NAMESPACE_LABEL_PREFIX: &str = "io.cilium.k8s.namespace.labels.";

/// The pods of `toEndpoints`. Unless it speaks of namespaces, they are of the policy's own.
pub fn endpoints(field: &Field<'_>) -> Read<PodsTarget> {
    let (mut namespaces, pods) = split(field)?;
    if namespaces == LabelSelector::default() {
        namespaces = named(field.namespace());
    }
    Ok(PodsTarget::new(namespaces, Some(pods).filter(|pods| *pods != LabelSelector::default())))
}

/// The pods of `endpointSelector`.
pub fn subjects(field: &Field<'_>) -> Read<LabelSelector> {
    let (namespaces, pods) = split(field)?;
    if namespaces != LabelSelector::default() && namespaces != named(field.namespace()) {
        return Err(field.left_closed("it selects by namespace"));
    }
    Ok(pods)
}

/// What a selector asks of the namespace, and what of the pod.
fn split(field: &Field<'_>) -> Read<(LabelSelector, LabelSelector)> {
    if field.is_absent() {
        return Err(field.left_closed("it is missing"));
    }
    let (whole, mut parts) = (field.selector()?, [LabelSelector::default(), LabelSelector::default()]);
    let place = |key: &str| {
        let key = key.strip_prefix("k8s:").or_else(|| key.strip_prefix("any:")).unwrap_or(key);
        match key.strip_prefix(NAMESPACE_LABEL_PREFIX) {
            Some(label) => Ok((0, label.to_owned())),
            None if key == NAMESPACE_KEY => Ok((0, NAMESPACE_NAME_LABEL.to_owned())),
            None if key.contains(':') || key.starts_with("io.cilium.") => {
                Err(field.left_closed(format_args!("{key} is no label of a pod")))
            }
            None => Ok((1, key.to_owned())),
        }
    };
    for (key, value) in whole.match_labels {
        let (part, key) = place(&key)?;
        if parts[part].match_labels.insert(key.clone(), value.clone()).is_some_and(|other| other != value) {
            return Err(field.left_closed(format_args!("it asks for two values of {key}")));
        }
    }
    for mut requirement in whole.match_expressions {
        let (part, key) = place(&requirement.key)?;
        requirement.key = key;
        parts[part].match_expressions.push(requirement);
    }
    let [namespaces, pods] = parts;
    Ok((namespaces, pods))
}
