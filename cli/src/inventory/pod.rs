//! What matters of a Pod.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::Pod;

pub const DEFAULT_ACCOUNT: &str = "default";

pub fn account(pod: &Pod) -> &str {
    pod.spec.as_ref().and_then(|spec| spec.service_account_name.as_deref()).unwrap_or(DEFAULT_ACCOUNT)
}

pub fn uses_host_network(pod: &Pod) -> bool {
    pod.spec.as_ref().is_some_and(|spec| spec.host_network == Some(true))
}

pub fn is_privileged(pod: &Pod) -> bool {
    pod.spec.iter().any(|spec| {
        let lasting =
            spec.containers.iter().chain(spec.init_containers.iter().flatten()).map(|it| &it.security_context);
        let contexts = lasting.chain(spec.ephemeral_containers.iter().flatten().map(|it| &it.security_context));
        contexts.flatten().any(|context| context.privileged == Some(true))
    })
}

pub fn is_finished(pod: &Pod) -> bool {
    pod.status.as_ref().is_some_and(|status| matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")))
}

/// A pod on the host's network has none of its own, and a finished pod's may be another's by now.
pub fn addresses(pod: &Pod) -> impl Iterator<Item = IpAddr> {
    let status = if uses_host_network(pod) || is_finished(pod) { None } else { pod.status.as_ref() };
    status.into_iter().flat_map(|status| status.pod_ips.iter().flatten()).filter_map(|address| address.ip.parse().ok())
}
