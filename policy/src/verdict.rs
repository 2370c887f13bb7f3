//! The evaluator: every layer's decision on one connection.

use crate::egress::{self, Allowlist};
use crate::forwarding::{self, Policy};
use crate::private::{self, Tenancy};
use crate::{Caller, Cluster, Connection, Crossing};

/// All that has a say over one caller.
#[derive(Clone, Debug)]
pub struct Layers<'a> {
    pub cluster: &'a Cluster,
    /// For a pod or a user, its tenant's allowlist if it is restricted. For a caller in a tunnel, all that it reaches.
    pub allowlist: Option<&'a Allowlist>,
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
pub struct Verdict<'a> {
    pub exemption: Option<Exemption>,
    /// `None` unless the destination is a private address.
    pub private: Option<private::Decision>,
    /// The bridge that the destination lies behind, and whether the caller may send into it.
    pub crossing: Option<(&'a str, bool)>,
    /// `None` for an exempt connection, and for a tunnel server's caller.
    pub egress: Option<egress::Decision<'a>>,
    /// One for each policy that applies.
    pub policies: Vec<forwarding::Decision<'a>>,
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
            && self.egress.is_none_or(egress::Decision::allows)
    }
}

impl<'a> Layers<'a> {
    /// The layers of a caller that has no allowlist and no private addresses.
    pub fn of_policies(cluster: &'a Cluster, policies: Vec<&'a Policy>) -> Self {
        Self { cluster, allowlist: None, tenancy: None, crossings: &[], policies }
    }

    pub fn judge(&self, caller: &Caller, connection: &Connection) -> Verdict<'a> {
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
        let within_tenant = connection.within_tenant || private.is_some_and(|it| it != private::Decision::NotOwn);
        let egress = routed.then(|| match self.allowlist {
            Some(_) if within_tenant && caller.transport.is_local() => egress::Decision::WithinTenant,
            Some(allowlist) => allowlist.decide(connection, self.cluster),
            None => egress::Decision::Unrestricted,
        });
        let policies = self.policies.iter().filter_map(|policy| policy.decide(caller, connection, self.cluster));
        Verdict { exemption: None, private, crossing, egress, policies: policies.collect() }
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
