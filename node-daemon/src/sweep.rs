//! Judges open connections again, with the evaluator that the rules in the kernel are tested against.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use postern_policy::{Connection, Endpoint, HostName, Layers, Protocol};

use crate::conntrack::{Conntrack, Flow};
use crate::dns::Names;
use crate::enforcer::{Enforcer, Suspects};
use crate::labels::{self, CUT, SHARED};
use crate::nft::Kernel;
use crate::tables::openers;
use crate::world::{Identity, Known, World};

/// A first packet that the old rules let through may be tracked only after the sweep has passed.
const SECOND_SWEEP: Duration = Duration::from_millis(300);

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

/// A pass over conntrack is slow even when it finds nothing, so none is made for users who have opened nothing here.
pub struct Sweeper {
    pub conntrack: Conntrack,
    /// The users whose stamps a pass has met. A connection outlives the table that noted its opener.
    met: BTreeSet<u32>,
    second_sweeps: VecDeque<(Instant, Suspects)>,
}

impl Sweeper {
    pub fn open() -> io::Result<Self> {
        Ok(Self { conntrack: Conntrack::open()?, met: BTreeSet::new(), second_sweeps: VecDeque::new() })
    }

    /// Cuts the connections that may not go on, and frees those that may again. Returns how many it cut, if it had to
    /// look. After rules have been adopted, the first that succeeds must suspect anyone.
    pub fn sweep(
        &mut self,
        suspects: Suspects,
        enforcer: &mut Enforcer,
        names: &Names,
        now: Instant,
    ) -> io::Result<Option<u64>> {
        let (kernel, world) = enforcer.kernel_and_world();
        if self.may_have_connections(&suspects, kernel) {
            self.second_sweeps = [(now + SECOND_SWEEP, Suspects::Anyone)].into();
            return self.pass(world, names).map(Some);
        }
        self.second_sweeps.extend((!suspects.is_nobody()).then_some((now + SECOND_SWEEP, suspects)));
        Ok(None)
    }

    pub fn due(&self) -> Option<Instant> {
        self.second_sweeps.front().map(|(due, _)| *due)
    }

    /// Repeats the sweeps that are due.
    pub fn sweep_again(&mut self, enforcer: &mut Enforcer, names: &Names, now: Instant) -> io::Result<Option<u64>> {
        let due = self.second_sweeps.partition_point(|(due, _)| *due <= now);
        let due = Vec::from_iter(self.second_sweeps.drain(..due));
        // Until rules are adopted the world may be empty, and would free every connection.
        let adopted = enforcer.has_adopted();
        let (kernel, world) = enforcer.kernel_and_world();
        let needed = adopted && due.iter().any(|(_, suspects)| self.may_have_connections(suspects, kernel));
        needed.then(|| self.pass(world, names)).transpose()
    }

    pub fn cancel(&mut self) {
        self.second_sweeps.clear();
    }

    /// Has each packet of these addresses' connections judged from now on.
    pub fn disown(&mut self, addresses: &BTreeSet<IpAddr>) -> io::Result<()> {
        let is_theirs = |flow: &Flow| matches!(flow.opener(), Identity::Address(it) if addresses.contains(&it));
        self.conntrack.set_label(SHARED, |flow| flow.labels & SHARED != 0 || is_theirs(flow)).map(drop)
    }

    fn may_have_connections(&self, suspects: &Suspects, kernel: &mut Kernel) -> bool {
        let Suspects::Users(users) = suspects else { return true };
        let openers = openers();
        !self.met.is_disjoint(users)
            || users.iter().any(|uid| kernel.has_key(&openers, &uid.to_ne_bytes()).unwrap_or(true))
    }

    /// What a caller in a tunnel reaches is not asked here: the tunnels' tables judge every packet.
    fn pass(&mut self, world: &World, names: &Names) -> io::Result<u64> {
        let policies = world.policies.values().map(|state| &state.policy).filter(|policy| policy.cuts()).collect();
        let crossings = world.crossings();
        let mut layers = Layers { crossings: &crossings, ..Layers::of_policies(&world.node.cluster, policies) };
        self.conntrack.set_label(CUT, |flow| {
            self.met.extend(labels::stamped_uid(flow.labels));
            world.claimants(flow.opener()).any(|known| {
                layers.allowlist = known.tenant.egress.as_deref().filter(|_| known.caller.transport.is_local());
                layers.tenancy = known.tenant.tenancy.as_ref();
                let connection = connection(flow, &known, |to| names.remembered(known.name, to.ip()));
                !layers.judge(&known.caller, &connection).keeps()
            })
        })
    }
}
