//! The evaluator: every layer's decision on one connection.

use crate::egress::{self, Allowlist};
use crate::forwarding::{self, Policy};
use crate::{Caller, Cluster, Connection};

/// All that has a say over one caller.
#[derive(Clone, Debug)]
pub struct Layers<'a> {
    pub cluster: &'a Cluster,
    /// The allowlist of the caller's tenant, if it is restricted.
    pub allowlist: Option<&'a Allowlist>,
    pub policies: Vec<&'a Policy>,
}

/// Why no layer was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    /// The caller's namespace is never a subject.
    Namespace,
    /// Port 53 of a configured resolver.
    Dns,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict<'a> {
    pub exemption: Option<Exemption>,
    /// `None` for an exempt connection, and for a caller that does not run on a node.
    pub egress: Option<egress::Decision<'a>>,
    /// One for each policy that applies.
    pub policies: Vec<forwarding::Decision<'a>>,
}

impl Verdict<'_> {
    /// Whether a new connection passes: only if every layer allows it.
    pub fn allows(&self) -> bool {
        self.egress_allows() && self.policies.iter().all(|decision| decision.allows())
    }

    /// Whether a connection that is already open goes on.
    pub fn keeps(&self) -> bool {
        self.egress_allows() && self.policies.iter().all(|decision| decision.allows() || !decision.policy.cuts())
    }

    fn egress_allows(&self) -> bool {
        self.egress.is_none_or(egress::Decision::allows)
    }
}

impl<'a> Layers<'a> {
    pub fn judge(&self, caller: &Caller, connection: &Connection) -> Verdict<'a> {
        if let Some(exemption) = self.exemption(caller, connection) {
            return Verdict { exemption: Some(exemption), ..Verdict::default() };
        }
        let egress = caller.transport.is_local().then(|| match self.allowlist {
            Some(allowlist) => allowlist.decide(connection, self.cluster),
            None => egress::Decision::Unrestricted,
        });
        let policies = self.policies.iter().filter_map(|policy| policy.decide(caller, connection, self.cluster));
        Verdict { exemption: None, egress, policies: policies.collect() }
    }

    fn exemption(&self, caller: &Caller, connection: &Connection) -> Option<Exemption> {
        if !caller.transport.is_local() {
            None
        } else if caller.tenant.as_ref().is_some_and(|tenant| self.cluster.exempt_namespaces.contains(tenant)) {
            Some(Exemption::Namespace)
        } else {
            self.cluster.is_dns(connection).then_some(Exemption::Dns)
        }
    }
}
