//! [`rules::Layers`] and [`rules::Verdict`] as they were.

use super::counterpart;
use super::egress::{self, Allowlist};
use super::forwarding::{self, Policy};
use crate::private::{self, Tenancy};
use crate::rules::{self, Attempt, EgressDecision, Exemption};
use crate::{Caller, Cluster, Connection, Crossing};

/// All that has a say over one caller. Its successor is [`rules::Layers`], which need not convert the rules on each call.
#[derive(Clone, Debug)]
pub struct Layers<'a> {
    pub cluster: &'a Cluster,
    pub allowlist: Option<&'a Allowlist>,
    pub tenancy: Option<&'a Tenancy>,
    pub crossings: &'a [Crossing<'a>],
    pub policies: Vec<&'a Policy>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict<'a> {
    pub exemption: Option<Exemption>,
    pub private: Option<private::Decision>,
    pub crossing: Option<(&'a str, bool)>,
    pub egress: Option<egress::Decision<'a>>,
    pub policies: Vec<forwarding::Decision<'a>>,
}

impl Verdict<'_> {
    pub fn allows(&self) -> bool {
        self.keeps() && self.policies.iter().all(|decision| decision.allows())
    }

    pub fn keeps(&self) -> bool {
        let other_layers = rules::Verdict { private: self.private, crossing: self.crossing, ..Default::default() };
        other_layers.keeps()
            && self.egress.is_none_or(egress::Decision::allows)
            && self.policies.iter().all(|decision| decision.allows() || !decision.policy.cuts())
    }
}

impl<'a> Layers<'a> {
    pub fn of_policies(cluster: &'a Cluster, policies: Vec<&'a Policy>) -> Self {
        Self { cluster, allowlist: None, tenancy: None, crossings: &[], policies }
    }

    pub fn judge(&self, caller: &Caller, connection: &Connection) -> Verdict<'a> {
        let allowlist = self.allowlist.map(rules::Allowlist::from);
        let mut layers = rules::Layers::of_policies(self.cluster, Vec::new()).with_allowlist(allowlist.as_ref());
        (layers.tenancy, layers.crossings) = (self.tenancy, self.crossings);
        let verdict = layers.judge(&Attempt::new(caller, connection));

        let old_rule =
            |rule: &rules::AllowlistRule| counterpart(rule, &allowlist.as_ref()?.rules, &self.allowlist?.rules);
        let egress = verdict.egress.map(|decision| match decision {
            EgressDecision::Unrestricted => egress::Decision::Unrestricted,
            EgressDecision::WithinTenant => egress::Decision::WithinTenant,
            EgressDecision::Listed(rule) => old_rule(rule).map_or(egress::Decision::Unlisted, egress::Decision::Listed),
            EgressDecision::Unlisted => egress::Decision::Unlisted,
        });
        let crossing = verdict.crossing.and_then(|(bridge, is_admitted)| {
            Some((self.crossings.iter().find(|crossing| crossing.bridge == bridge)?.bridge, is_admitted))
        });
        let asked = if verdict.exemption.is_some() { &[] } else { &self.policies[..] };
        let policies = asked.iter().filter_map(|policy| policy.decide(caller, connection, self.cluster)).collect();
        Verdict { exemption: verdict.exemption, private: verdict.private, crossing, egress, policies }
    }
}
