//! What a policy's author most likely did not mean.
//!
//! A principal is free text, because Tenants and tunnel servers choose their own scopes and ids. So a misspelt one cannot
//! be refused, and matches nobody. The chart's admission policy `postern-warnings` gives these warnings too.

use super::{Action, Mode, Policy, PolicyRule, Target};
use crate::{TENANT_UIDS, Transport};

const EVERY_POD: &str = "denies every pod outside the exempt namespaces whatever no rule allows, GitOps controllers and \
    ingress included: narrow appliesTo, or first allow their principals with a rule that has no target";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    /// A path such as `spec.appliesTo[0]`.
    pub field: String,
    pub message: String,
}

impl Policy {
    /// `is_scope` says whether some Tenant has a principal among its scopes.
    pub fn warnings(&self, is_scope: impl Fn(&str) -> bool) -> Vec<Warning> {
        let is_for_tunnels = self.default == Action::Allow && self.rules.iter().all(PolicyRule::is_for_tunnels);
        let mut lists = vec![("spec.appliesTo".to_owned(), &self.applies_to, is_for_tunnels)];
        for (index, rule) in self.rules.iter().enumerate() {
            lists.push((format!("spec.rules[{index}].principals"), &rule.principals, rule.is_for_tunnels()));
        }
        let mut warnings = Vec::new();
        if let Some(field) = self.denial_of_every_pod(&is_scope) {
            warnings.push(Warning { field, message: EVERY_POD.into() });
        }
        for (field, principals, is_for_tunnels) in lists {
            for (index, principal) in principals.iter().enumerate() {
                if let Some(advice) = advice(principal, is_for_tunnels)
                    && !is_scope(principal)
                {
                    let message = format!("{principal} matches no pod, user or peer: {advice}");
                    warnings.push(Warning { field: format!("{field}[{index}]"), message });
                }
            }
        }
        warnings
    }

    /// The field that denies all pods everything else, unless the author has first let some of them through.
    fn denial_of_every_pod(&self, is_scope: impl Fn(&str) -> bool) -> Option<String> {
        let has_selector = self.namespace_selector.as_ref().is_some_and(|selector| !selector.is_empty());
        if !self.applies_to.is_empty() || has_selector || self.mode == Mode::Audit {
            return None;
        }
        let is_of_pods = |it: &String| it.starts_with("tenant:") || it.starts_with("serviceaccount:") || is_scope(it);
        for (index, rule) in self.rules.iter().enumerate() {
            if rule.target != Target::default()
                || !rule.has_transport(Transport::Pod)
                || !rule.transport_hosts.is_empty()
            {
                continue;
            }
            match rule.action {
                Action::Allow if rule.principals.is_empty() || rule.principals.iter().any(is_of_pods) => return None,
                Action::Deny if rule.principals.is_empty() => return Some(format!("spec.rules[{index}]")),
                Action::Allow | Action::Deny => {}
            }
        }
        (self.default == Action::Deny).then(|| "spec.default".into())
    }
}

impl PolicyRule {
    /// Whether only a tunnel server's clients can match it.
    fn is_for_tunnels(&self) -> bool {
        let has_only_tunnels = !self.transports.is_empty() && !self.transports.iter().any(|it| it.is_routed());
        has_only_tunnels || !self.transport_hosts.is_empty()
    }
}

/// What to write instead, if the principal looks like an attempt at one of Postern's own.
fn advice(principal: &str, is_for_tunnels: bool) -> Option<String> {
    if principal.contains('*') {
        return Some("there are no wildcards; leave the list out for every caller, or write tenant:NS for each".into());
    }
    if is_for_tunnels {
        return None;
    }
    let lower = principal.to_ascii_lowercase();
    let parts: Vec<&str> = lower.strip_prefix("system:").unwrap_or(&lower).split([':', '/']).collect();
    let right = match parts[..] {
        ["tenant" | "namespace" | "ns" | "serviceaccounts", namespace] => format!("tenant:{namespace}"),
        ["serviceaccount" | "sa", namespace, name] => format!("serviceaccount:{namespace}/{name}"),
        ["serviceaccount" | "sa", name] => format!("serviceaccount:NS/{name}"),
        ["pod" | "tenant", namespace, _] => format!("serviceaccount:{namespace}/ACCOUNT, or tenant:{namespace}"),
        ["pod", _] => "serviceaccount:NS/ACCOUNT, or tenant:NS".into(),
        ["peer", namespace, name] => format!("peer:{namespace}/{name}"),
        ["peer", name] => format!("peer:NS/{name}"),
        ["uid", number] => match number.parse::<u32>() {
            Ok(uid) if TENANT_UIDS.contains(&uid) => format!("uid:{uid}"),
            _ => format!("a Tenant's UID, from uid:{} to uid:{}", TENANT_UIDS.start(), TENANT_UIDS.end()),
        },
        [word] if word == principal && is_namespace(word) => {
            format!("tenant:{word} for the namespace; for a tunnel's client, list its transports in each rule")
        }
        _ => return None,
    };
    (right != principal).then(|| format!("write {right}"))
}

/// A UUID could be a namespace's name too, but it is how tunnel servers name their clients.
fn is_namespace(word: &str) -> bool {
    let is_uuid = word.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
    !is_uuid && word.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'-')
}
