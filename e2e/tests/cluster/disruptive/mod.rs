//! Tests that break something on purpose, or that measure a quiet cluster. Each has a cluster to itself.
//!
//! `e2e/suite.sh` goes by module names, here and in other folders. A test in a module `patient` or `untimed` may share the
//! machine with a second cluster. Any other in a module `disruptive` measures time, and runs last with the machine quiet.

mod chaos;
mod daemon;
mod kernel;
mod leaving;
pub mod lifecycle;
mod new_pods;
mod nodes;
mod operator;
mod patient;
mod quiet;
mod refusal;
mod untimed;

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Received, Style};
use postern_e2e::{Caller, Flow, Object, Pod, Server, Tenant, eventually, postern};
use serde_json::json;

use crate::{LISTED, UNLISTED};

/// A tenant whose pod and UID, on one node, may reach `LISTED` and have been seen to lose `UNLISTED`.
struct Restricted {
    pod: Pod,
    user: Caller,
    rule: Object,
    allowed: Server,
    forbidden: Server,
    object: Object,
    tenant: Tenant,
}

/// Allowed flows and a stream of forbidden connections, from both callers, in both families, over TCP and UDP.
struct Traffic<'a> {
    scene: &'a Restricted,
    allowed: Vec<Flow<'a>>,
    forbidden: Vec<Flow<'a>>,
    received: Received,
}

impl Restricted {
    fn new(purpose: &str, node: &str) -> Result<Self> {
        let (tenant, allowed, forbidden) = (Tenant::new(purpose)?, Server::outside()?, Server::outside()?);
        let pod = tenant.pod("web", node)?;
        let (object, user) = tenant.claim_uid(node)?;
        pod.comes_to_reach(forbidden.at(UNLISTED))?;
        user.reaches(forbidden.at(UNLISTED))?;
        let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
        Ok(Self { pod, user, rule, allowed, forbidden, object, tenant })
    }

    fn callers(&self) -> [&Caller; 2] {
        [&self.pod, &self.user]
    }

    /// Both callers reach what the rule lists, and are refused the rest.
    fn is_enforced(&self) -> Result<()> {
        for caller in self.callers() {
            caller.reaches(self.allowed.at(LISTED))?;
            caller.is_refused(self.forbidden.at(UNLISTED))?;
        }
        Ok(())
    }

    /// Waits until both callers reach what the rule does not list.
    fn comes_to_be_open(&self) -> Result<()> {
        self.callers().iter().try_for_each(|caller| caller.comes_to_reach(self.forbidden.at(UNLISTED)))
    }

    fn start_traffic(&self) -> Result<Traffic<'_>> {
        let mut traffic =
            Traffic { scene: self, allowed: vec![], forbidden: vec![], received: self.forbidden.received()? };
        for caller in self.callers() {
            traffic.allowed.extend(caller.flows(Style::Steady, self.allowed.at(LISTED))?);
            traffic.forbidden.extend(caller.flows(Style::Reconnecting, self.forbidden.at(UNLISTED))?);
        }
        Ok(traffic)
    }
}

impl Traffic<'_> {
    fn was_undisturbed(self) -> Result<()> {
        self.allowed.iter().try_for_each(Flow::ends_without_loss)?;
        for flow in &self.forbidden {
            ensure!(flow.progress()?.sent > 0, "no forbidden connection was tried");
        }
        self.scene.forbidden.has_heard_nothing_since(self.received)
    }
}

/// Waits until no egress rule concerns the node.
pub fn wait_until_unrestricted(node: &str) -> Result<()> {
    eventually(|| {
        let table = postern::table(node, "tenant_egress")?;
        ensure!(table.is_none(), "{node} still has {table:?}");
        Ok(())
    })
}
