//! The evaluator: every layer's decision on one connection.

use super::{Allowlist, Attempt, EgressDecision, Policy, PolicyDecision};
use crate::private::{self, Tenancy};
use crate::{Caller, Cluster, Connection, Crossing};

/// All that has a say over one caller.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Layers<'a> {
    pub cluster: &'a Cluster,
    /// For a pod or a user, its tenant's allowlist if it is restricted. For a caller in a tunnel, all that it reaches.
    pub allowlist: Option<&'a Allowlist>,
    /// Its tenant's rules in `Audit` mode, if it has any.
    pub audit: Option<&'a Allowlist>,
    /// The private addresses of the caller's tenant.
    pub tenancy: Option<&'a Tenancy>,
    pub crossings: &'a [Crossing<'a>],
    pub policies: Vec<&'a Policy>,
}

/// Why no allowlist and no policy was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exemption {
    /// The caller's namespace is exempt.
    Namespace,
    /// Port 53 of a configured resolver.
    Dns,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict<'a> {
    pub exemption: Option<Exemption>,
    /// `None` unless the destination is a private address.
    pub private: Option<private::Decision>,
    /// The bridge that the destination lies behind, and whether the caller may send into it.
    pub crossing: Option<(&'a str, bool)>,
    /// `None` for an exempt connection, and for a tunnel server's caller.
    pub egress: Option<EgressDecision<'a>>,
    /// What `egress` would be if the rules in `Audit` mode were enforced too. `None` if there are none.
    pub audited: Option<EgressDecision<'a>>,
    /// One for each policy that applies.
    pub policies: Vec<PolicyDecision<'a>>,
}

impl Verdict<'_> {
    /// Whether a new connection passes: only if every layer allows it.
    pub fn allows(&self) -> bool {
        self.reaches() && self.policies.iter().all(|decision| decision.allows())
    }

    /// Whether a connection that is already open goes on.
    pub fn keeps(&self) -> bool {
        self.reaches() && self.policies.iter().all(|decision| decision.allows() || !decision.policy.cuts())
    }

    fn reaches(&self) -> bool {
        self.private.is_none_or(private::Decision::allows)
            && self.crossing.is_none_or(|(_, admitted)| admitted)
            && self.egress.is_none_or(EgressDecision::allows)
    }
}

impl<'a> Layers<'a> {
    /// The layers of a caller that has no allowlist and no private addresses.
    pub fn of_policies(cluster: &'a Cluster, policies: Vec<&'a Policy>) -> Self {
        Self { cluster, allowlist: None, audit: None, tenancy: None, crossings: &[], policies }
    }

    pub fn with_allowlist(self, allowlist: Option<&'a Allowlist>) -> Self {
        Self { allowlist, ..self }
    }

    pub fn judge(&self, attempt: &Attempt<'_>) -> Verdict<'a> {
        let (caller, connection) = (attempt.caller, attempt.connection);
        let routed = caller.transport.is_routed();
        let private = match self.cluster.private {
            Some(plan) if routed => plan.decide(connection, self.tenancy),
            _ => None,
        };
        let crossing = self.crossings.iter().find(|crossing| routed && crossing.concerns(connection));
        let crossing = crossing.map(|crossing| (crossing.bridge, crossing.admits(caller)));
        if let Some(exemption) = self.exemption(caller, connection) {
            return Verdict { exemption: Some(exemption), private, crossing, ..Verdict::default() };
        }

        let to_own_address;
        let mut attempt = *attempt;
        if private.is_some_and(|it| it != private::Decision::NotOwn) {
            to_own_address = Connection { within_tenant: true, ..connection.clone() };
            attempt.connection = &to_own_address;
        }
        let egress = routed.then(|| match self.allowlist {
            Some(allowlist) => self.decide(allowlist, &attempt),
            None => EgressDecision::Unrestricted,
        });
        let audited = match (self.audit, egress) {
            (Some(_), Some(EgressDecision::WithinTenant | EgressDecision::Listed(_))) => egress,
            (Some(audit), Some(_)) => Some(self.decide(audit, &attempt)),
            _ => None,
        };
        let policies = self.policies.iter().filter_map(|policy| policy.decide(&attempt, self.cluster));
        Verdict { exemption: None, private, crossing, egress, audited, policies: policies.collect() }
    }

    fn decide(&self, allowlist: &'a Allowlist, attempt: &Attempt<'_>) -> EgressDecision<'a> {
        if attempt.connection.within_tenant && attempt.caller.transport.is_local() {
            return EgressDecision::WithinTenant;
        }
        allowlist.opening(attempt, self.cluster).map_or(EgressDecision::Unlisted, EgressDecision::Listed)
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
