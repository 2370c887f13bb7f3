//! One caller on this node, and its connections as the evaluator takes them.

use std::net::{IpAddr, SocketAddr};

use postern_policy::rules::{Attempt, Groups};
use postern_policy::{Caller, Connection, Endpoint, HostName, Protocol};

use super::{Identity, LocalPod, NodeState, TenantState};
use crate::rules::conntrack::Flow;

/// A caller with its tenant. A host behind a bridge has an empty one.
pub struct KnownCaller<'a> {
    pub identity: Identity,
    pub name: &'a str,
    pub tenant: &'a TenantState,
    pub caller: Caller,
}

impl<'a> KnownCaller<'a> {
    pub fn pod(&self) -> Option<&'a LocalPod> {
        if let Identity::Address(address) = self.identity { self.tenant.pod(address) } else { None }
    }

    /// `names` gives those that stand for an address. Only a pod's or a user's look-ups are seen.
    pub fn connection(
        &self,
        flow: &Flow,
        node: &NodeState,
        mut names: impl FnMut(IpAddr) -> Vec<HostName>,
    ) -> Connection {
        let protocol = Protocol::from_number(flow.protocol);
        let mut endpoint = |to: SocketAddr| Endpoint {
            address: Some(to.ip()),
            port: protocol.map(|_| to.port()),
            names: if self.caller.transport.is_local() { names(to.ip()) } else { Vec::new() },
        };
        let mut connection = Connection {
            protocol,
            dialled: endpoint(flow.dialled),
            delivered: endpoint(flow.delivered),
            within_tenant: self.tenant.members.contains(&flow.delivered.ip()),
        };
        node.cluster.hide_untrusted_translation(&mut connection, &node.service_addresses);
        connection
    }

    pub fn attempt<'b>(&'b self, connection: &'b Connection, flow: &Flow, groups: &'b Groups) -> Attempt<'b> {
        let mut attempt = Attempt::new(&self.caller, connection)
            .with_labels(self.pod().and_then(LocalPod::labels), self.tenant.namespace_labels.as_ref())
            .with_groups(groups);
        attempt.is_echo = flow.is_echo;
        attempt
    }
}
