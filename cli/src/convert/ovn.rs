//! Reads an EgressFirewall of OVN-Kubernetes.

use postern_crds::fields::HostText;
use postern_crds::v1alpha1::{Action, ForwardingPolicy, ForwardingRule, LabelSelector, PodsTarget, Port, Target};
use postern_policy::CidrList;

use super::field::{Field, Read, one_label_wildcard, texts};
use super::kubernetes::port;
use super::namespace::{check_rule, policy};
use crate::manifests::Remark;

/// With the first rule and a last one that denies, this many fit into a policy.
const MAX_RULES: usize = 1022;

pub fn read(root: &Field<'_>, service_ranges: &CidrList, remarks: &mut Vec<Remark>) -> ForwardingPolicy {
    // It judges only what leaves the cluster's network of pods.
    let mut pods = Target::default();
    pods.pods = vec![PodsTarget::new(LabelSelector::default(), None)];
    let mut rules = vec![ForwardingRule::new("pods", Action::Allow, pods)];
    let egress = root.get("spec").get("egress");
    let listed = egress.items().unwrap_or_else(|_| vec![egress]);
    for (index, source) in listed.iter().enumerate() {
        let name = format!("egress-{index}");
        if index == MAX_RULES {
            remarks.push(source.remark("a policy has no room for more rules, so all else is denied"));
            rules.push(ForwardingRule::new(&name, Action::Deny, Target::default()));
            break;
        }
        let action = if source.get("type").value == "Allow" { Action::Allow } else { Action::Deny };
        let rule = target(source, action, service_ranges)
            .and_then(|it| check_rule(source, ForwardingRule::new(&name, action, it)));
        match (rule, action) {
            (Ok(rule), _) => rules.push(rule),
            (Err(remark), Action::Allow) => remarks.push(remark),
            // Leaving a denial out would open what it denies.
            (Err(_), Action::Deny) => {
                remarks.push(
                    source.remark("only a denial of a range can be carried over, so its ports are denied everywhere"),
                );
                let mut anywhere = Target::default();
                anywhere.ports = ports(source).unwrap_or_default();
                let rule = check_rule(source, ForwardingRule::new(&name, action, anywhere));
                rules.push(rule.unwrap_or_else(|_| ForwardingRule::new(&name, action, Target::default())));
            }
        }
    }
    policy(&format!("firewall-{}", root.document.name()), root.namespace(), rules)
}

fn ports(rule: &Field<'_>) -> Read<Vec<Port>> {
    rule.get("ports").items()?.iter().map(port).collect()
}

/// A denial by name is not read: OVN resolves the name itself, and Postern would know only what the tenant looks up.
fn target(rule: &Field<'_>, action: Action, service_ranges: &CidrList) -> Read<Target> {
    rule.only(&["type", "to", "ports"])?;
    let (to, mut target) = (rule.get("to"), Target::default());
    if to.get("dnsName").is_absent() || action == Action::Deny {
        to.only(&["cidrSelector"])?;
        target.cidrs = texts([to.get("cidrSelector").cidr()?]);
        if action == Action::Allow {
            to.check_outside(service_ranges, &target.cidrs[0])?;
        }
    } else {
        to.only(&["dnsName"])?;
        target.hosts = vec![HostText(one_label_wildcard(to.get("dnsName").text()?))];
    }
    target.ports = ports(rule)?;
    Ok(target)
}
