//! The tenants, callers and servers of a run. No caller depends on the API server.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Received, Style};
use postern_e2e::{Caller, Flow, Object, Server, Tenant};
use serde_json::{Value, json};

use super::lane::Lane;
use super::tally::{LEAK, Tally};
use crate::bridges::{Dialler, Partner};
use crate::private::{Estate, server_on};
use crate::vpn::Laptop;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// The order of the fields is that of their teardown.
pub struct Stage {
    /// `restricted`'s pod and its user on each other node, and its rule.
    confined: Vec<Caller>,
    rule: Object,
    /// `estate`'s peer, and its user, who may send into the bridge.
    laptop: Laptop,
    sender: Caller,
    partner: Partner,
    /// The user of `restricted` where the sender is, which only a rule of its own lets near the bridge.
    stranger: Caller,
    listed: Server,
    remote: Server,
    /// None of these may hear anything.
    unlisted: Server,
    in_the_clear: Server,
    remote_for_strangers: Server,
    restricted: Estate,
    pub estate: Estate,
}

/// Attempts that are forbidden whatever changes.
pub struct Forbidden<'a> {
    flows: Vec<Flow<'a>>,
    servers: [(&'a Server, Received); 4],
}

pub fn rule_spec(doors: u8) -> Value {
    let open = [LISTED, ALSO_LISTED].concat().into_iter().enumerate().filter(|(door, _)| doors >> door & 1 == 1);
    json!({"cidrs": Vec::from_iter(open.map(|(_, address)| address))})
}

impl Stage {
    /// Each forbidden connection has been seen to work for someone, or before its rule.
    pub fn new() -> Result<Self> {
        let (estate, restricted, unlisted) = (Estate::new("chaos")?, Estate::new("confined")?, Server::outside()?);
        let pod = restricted.tenant.pod("web", "web-1")?.addresses;
        let users = ["db-1", "cache-1", "gateway-1"].map(|node| restricted.user(node));
        let confined = [Caller::beside_pod("web-1", pod[0])].into_iter().chain(users).collect::<Result<Vec<_>>>()?;
        confined.iter().try_for_each(|caller| caller.comes_to_reach(unlisted.at(UNLISTED)))?;
        confined[0].reaches([restricted.database])?;

        let (partner, sender, stranger) =
            (Partner::new(&estate.tenant)?, estate.user("web-1")?, restricted.user("web-1")?);
        let (remote, remote_for_strangers) = (server_on(&partner.host.name)?, server_on(&partner.host.name)?);
        let in_the_clear = Server::start(Caller::on_host("outside", 0)?, remote.port)?;
        sender.reaches(in_the_clear.at(partner.addresses(1)))?;
        partner.bridge.enforce(partner.spec("Proposed", json!({})))?;
        partner.start(Dialler::Cluster)?;
        partner.bridge.enforce(bridge_spec(&partner, &estate.tenant, "Active"))?;
        sender.comes_to_reach(remote_for_strangers.at(partner.addresses(1)))?;

        restricted.tenant.allow("partner", json!({"cidrs": partner.addresses(1)}))?;
        let (rule, laptop) = (restricted.tenant.allow("moving", rule_spec(1))?, Laptop::new(&estate.tenant, "laptop")?);
        laptop.comes_to_reach([estate.database])?;
        let listed = Server::outside()?;
        Ok(Self {
            confined,
            rule,
            laptop,
            sender,
            partner,
            stranger,
            listed,
            remote,
            unlisted,
            in_the_clear,
            remote_for_strangers,
            restricted,
            estate,
        })
    }

    /// A server behind the bridge that must hear nothing.
    pub fn closed_to_strangers(&self) -> SocketAddr {
        self.remote_for_strangers.at(self.partner.addresses(1))[0]
    }

    pub fn lanes(&self) -> Vec<Lane<'_>> {
        let rules = (1..16).map(|doors| (doors, rule_spec(doors))).collect();
        let listed = [self.listed.at(LISTED), self.listed.at(ALSO_LISTED)].concat();
        let peers = vec![(1, json!({"suspended": false})), (0, json!({"suspended": true}))];
        let bridges = [(0b11, "Active"), (0, "Suspended")];
        let bridges = bridges.map(|(doors, state)| (doors, bridge_spec(&self.partner, &self.estate.tenant, state)));
        let remote = self.remote.at(self.partner.addresses(1));
        vec![
            Lane::new(&self.rule, rules, self.confined.iter().collect(), listed),
            Lane::new(&self.laptop.peer, peers, vec![&self.laptop], vec![self.estate.database]).fragile(),
            Lane::new(&self.partner.bridge, bridges.into(), vec![&self.sender], remote.into()).fragile(),
        ]
    }

    pub fn try_the_forbidden(&self) -> Result<Forbidden<'_>> {
        let servers = [&self.unlisted, &self.in_the_clear, &self.remote_for_strangers, &self.restricted.server];
        let [a, b, c, d] = servers.map(|server| server.received().map(|received| (server, received)));
        let mut flows =
            self.stranger.flows(Style::Reconnecting, self.remote_for_strangers.at(self.partner.addresses(1)))?;
        for caller in &self.confined {
            flows.extend(caller.flows(Style::Reconnecting, self.unlisted.at(UNLISTED))?);
        }
        for caller in [&self.laptop, &self.sender] {
            flows.extend(caller.flows(Style::Reconnecting, [self.restricted.database])?);
        }
        Ok(Forbidden { flows, servers: [a?, b?, c?, d?] })
    }
}

fn bridge_spec(partner: &Partner, sender: &Tenant, state: &str) -> Value {
    partner.spec(state, json!({"senders": [sender.name], "endpoint": partner.endpoint()}))
}

impl Forbidden<'_> {
    pub fn all_failed(&self, tally: &Tally) -> Result<()> {
        for flow in &self.flows {
            let tried = flow.progress()?.sent;
            ensure!(tried > 0, "a forbidden connection was never tried");
            tally.count("probes of what is always forbidden", tried);
        }
        for (place, (server, before)) in self.servers.iter().enumerate() {
            if let Err(error) = server.has_heard_nothing_since(*before) {
                tally.violation(LEAK, format!("server {place}: {error}"));
            }
        }
        Ok(())
    }
}
