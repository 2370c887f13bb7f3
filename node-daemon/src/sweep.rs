//! Judges open connections again, with the evaluator that the rules in the kernel are tested against.

use std::io;
use std::net::SocketAddr;

use postern_policy::{Connection, Endpoint, HostName, Layers, Protocol};

use crate::conntrack::{Conntrack, Flow};
use crate::dns::Names;
use crate::labels::CUT;
use crate::world::{Known, World};

/// A flow as the evaluator sees it. `names` gives those that stand for an address.
fn connection(flow: &Flow, known: &Known<'_>, names: impl Fn(SocketAddr) -> Vec<HostName>) -> Connection {
    let names = |to: SocketAddr| if known.caller.transport.is_local() { names(to) } else { Vec::new() };
    let protocol = Protocol::from_number(flow.protocol);
    let endpoint =
        |to: SocketAddr| Endpoint { address: Some(to.ip()), port: protocol.map(|_| to.port()), names: names(to) };
    Connection {
        protocol,
        dialled: endpoint(flow.dialled),
        delivered: endpoint(flow.delivered),
        within_tenant: known.tenant.members.contains(&flow.delivered.ip()),
    }
}

/// Cuts the connections that may not go on, and frees those that may again. Returns how many it cut.
///
/// What a caller in a tunnel reaches is not asked here: the tunnels' tables judge every packet.
pub fn sweep(conntrack: &mut Conntrack, world: &World, names: &Names) -> io::Result<u64> {
    let policies = world.policies.values().map(|state| &state.policy).filter(|policy| policy.cuts()).collect();
    let crossings = world.crossings();
    let mut layers = Layers { crossings: &crossings, ..Layers::of_policies(&world.node.cluster, policies) };
    conntrack.set_label(CUT, |flow| {
        world.identify(flow.opener()).is_some_and(|known| {
            layers.allowlist = known.tenant.egress.as_deref().filter(|_| known.caller.transport.is_local());
            layers.tenancy = known.tenant.tenancy.as_ref();
            let connection = connection(flow, &known, |to| names.remembered(known.name, to.ip()));
            !layers.judge(&known.caller, &connection).keeps()
        })
    })
}
