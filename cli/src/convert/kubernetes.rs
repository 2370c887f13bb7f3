//! Reads a NetworkPolicy.

use postern_crds::v1alpha1::{LabelSelector, PodsTarget, Port, Protocol, TenantEgressRuleSpec};

use super::field::{Field, Read, everywhere, readable, texts};
use super::namespace::{Namespace, named};
use crate::manifests::Remark;

pub fn read<'a>(root: &Field<'a>, namespace: &mut Namespace<'a>, remarks: &mut Vec<Remark>) {
    let spec = root.get("spec");
    let (types, egress) = (spec.get("policyTypes"), spec.get("egress"));
    let is_listed = |name: &str| types.value.as_array().is_some_and(|all| all.iter().any(|it| it == name));
    let is_default = !is_listed("Ingress") && !is_listed("Egress");
    if is_default || is_listed("Ingress") {
        remarks.push(spec.get("ingress").remark("is not converted: keep this policy for its ingress"));
    }
    if !is_listed("Egress") && (!is_default || egress.items().is_ok_and(|rules| rules.is_empty())) {
        return;
    }
    let pods = spec.only(&["podSelector", "policyTypes", "ingress", "egress"]).and(spec.get("podSelector").selector());
    namespace.isolate(&spec.get("podSelector"), pods.as_ref().ok());
    match pods.and_then(|pods| Ok((pods, egress.items()?))) {
        Ok((pods, rules)) => {
            for rule in rules {
                let outcome = read_rule(&rule, &pods, namespace, remarks);
                remarks.extend(outcome.err());
            }
        }
        Err(remark) => remarks.push(remark),
    }
}

fn read_rule<'a>(
    rule: &Field<'a>,
    pods: &LabelSelector,
    namespace: &mut Namespace<'a>,
    remarks: &mut Vec<Remark>,
) -> Read<()> {
    rule.only(&["to", "ports"])?;
    let (peers, listed) = (rule.get("to").items()?, rule.get("ports").items()?);
    let ports = readable(listed.iter().map(port), remarks);
    // No ports at all would be every port.
    if ports.is_empty() && !listed.is_empty() {
        return Ok(());
    }
    if peers.is_empty() {
        let mut spec = TenantEgressRuleSpec::default();
        spec.cidrs = texts(everywhere());
        namespace.allow(rule, pods, &ports, spec);
    }
    for spec in readable(peers.iter().map(peer), remarks) {
        namespace.allow(rule, pods, &ports, spec);
    }
    Ok(())
}

/// An EgressFirewall's ports have the same form.
pub fn port(port: &Field<'_>) -> Read<Port> {
    port.only(&["protocol", "port", "endPort"])?;
    let (protocol, number) = (port.get("protocol"), port.get("port"));
    let name = if protocol.is_absent() { "TCP" } else { protocol.text()? };
    let known = Protocol::from_name(name).filter(|&it| it != Protocol::Icmp);
    let known = known.ok_or_else(|| protocol.left_closed("it is not TCP, UDP or SCTP"))?;
    // Kubernetes takes any text for a name, even if it is all digits.
    if number.value.is_string() {
        return Err(number.left_closed("a named port has no fixed number"));
    }
    Ok(Port::new(Some(known), number.number()?, port.get("endPort").number()?))
}

fn peer(peer: &Field<'_>) -> Read<TenantEgressRuleSpec> {
    let (block, namespaces, pods) = (peer.get("ipBlock"), peer.get("namespaceSelector"), peer.get("podSelector"));
    let mut spec = TenantEgressRuleSpec::default();
    if !block.is_absent() {
        peer.only(&["ipBlock"])?;
        block.only(&["cidr", "except"])?;
        (spec.cidrs, spec.except) = (texts([block.get("cidr").cidr()?]), texts(block.get("except").cidrs()?));
        return Ok(spec);
    }
    peer.only(&["namespaceSelector", "podSelector"])?;
    if namespaces.is_absent() && pods.is_absent() {
        return Err(peer.left_closed("it names no peer"));
    }
    let namespaces = if namespaces.is_absent() { named(peer.namespace()) } else { namespaces.selector()? };
    spec.pods = vec![PodsTarget::new(namespaces, Some(pods.selector()?).filter(|it| *it != LabelSelector::default()))];
    Ok(spec)
}
