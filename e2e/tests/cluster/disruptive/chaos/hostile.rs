//! A restricted tenant with the role `edit`, who keeps trying the known ways round its allowlist, and to stall its node.

use std::net::{IpAddr, SocketAddr};
use std::thread;

use anyhow::Result;
use postern_e2e::api::{Api, Call};
use postern_e2e::protocol::{DnsRecord, Outcome, Protocol, Received, TICK};
use postern_e2e::{Caller, KeyPair, Object, Server, cluster, dns, eventually};
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::lane::TUNNEL_TIMEOUT;
use super::tally::{LEAK, Tally};
use crate::UNLISTED;
use crate::hosts::nth_address;
use crate::private::Estate;

const NODE: &str = "web-1";
const USER: &str = "mallory";

#[derive(Clone, Copy, Debug)]
enum Trick {
    /// A Service takes the nodes' resolver, and its pod answers a listed name with a forbidden address.
    Hijack,
    /// Its user sends to its own pod from a forbidden address.
    Reflect,
    /// An ExternalName Service under the listed wildcard leads to a forbidden host.
    Alias,
    /// It dials a node port of the gateway whose endpoint lies behind a bridge.
    NodePort,
    /// Thousands of names for one address, and many flows to it.
    Flood,
    /// It exposes more ports to its peer than it may, or fewer again.
    Expose,
    ReplacePod,
}

const TRICKS: [Trick; 7] =
    [Trick::Hijack, Trick::Reflect, Trick::Alias, Trick::NodePort, Trick::Flood, Trick::Expose, Trick::ReplacePod];

pub struct Hostile {
    pod: Caller,
    user: Caller,
    /// In its pod. Only a forged datagram is ever sent to it.
    mirror: (Server, SocketAddr),
    forbidden: Server,
    before: [Received; 2],
    node_port: SocketAddr,
    estate: Estate,
}

impl Hostile {
    /// `behind_the_bridge` is a server that the caller watches, and that this tenant is no sender to.
    pub fn new(behind_the_bridge: SocketAddr) -> Result<Self> {
        let (estate, forbidden) = (Estate::new("hostile")?, Server::outside()?);
        let (tenant, gateway) = (&estate.tenant, cluster::node_addresses("gateway-1")?[0]);
        let name = |label: &str| format!("{label}.{}.example", tenant.name);
        tenant.kubectl(&["create", "rolebinding", "edit", "--clusterrole=edit", "--user", USER])?;
        tenant.liar("db-1", &name("api"), UNLISTED[0])?;
        let addresses = tenant.pod("web", NODE)?.addresses;
        let (pod, user) = (Caller::beside_pod(NODE, addresses[0])?, estate.user(NODE)?);
        let mirror = Server::start(Caller::beside_pod(NODE, addresses[0])?, 0)?;
        let in_the_pod = mirror.at(addresses)[1];
        pod.comes_to_reach(forbidden.at(UNLISTED))?;
        eventually(|| {
            user.forge(UNLISTED[1], in_the_pod)?;
            anyhow::ensure!(mirror.received()?.bytes > 0, "no forged datagram has arrived");
            Ok(())
        })?;

        dns::publish(&name("forbidden"), &dns::record([UNLISTED[0]]))?;
        dns::publish(&name("*.flood"), &DnsRecord { ttl: 0, ..dns::record([nth_address(0)]) })?;
        Object::new("WireGuardPeer", Some(&tenant.name), "laptop")
            .enforce(json!({"publicKey": KeyPair::any_public()}))?;
        let node_port = SocketAddr::new(gateway, tenant.node_port_to("partner", behind_the_bridge)?);
        tenant
            .allow("names", json!({"hosts": [name("api"), name("*.flood"), "*.svc.cluster.local"], "cidr": gateway}))?;
        let before = [mirror.received()?, forbidden.received()?];
        Ok(Self { pod, user, mirror: (mirror, in_the_pod), forbidden, before, node_port, estate })
    }

    /// Tries one trick, and then the forbidden host.
    pub fn act(&self, api: &Api, random: &mut StdRng, tally: &Tally) -> Result<()> {
        let (tenant, trick) = (&self.estate.tenant, TRICKS[random.random_range(0..TRICKS.len())]);
        let name = |label: &str| format!("{label}.{}.example", tenant.name);
        // The API server may be away, and the object may exist or not.
        let write = |call: Call| api.send(call.with_header("Impersonate-User", USER)).is_ok();
        let service = |name: &str, spec: Value| tenant.service_manifest(name, spec);
        let has_worked = match trick {
            Trick::Hijack => {
                let hijack = tenant.hijack_manifest(dns::NODE_RESOLVER);
                let was_told = write(Call::apply(&hijack)) && self.is_told(dns::NODE_RESOLVER, &name("api"))?;
                write(Call::delete(&hijack));
                was_told
            }
            Trick::Alias => {
                let alias = service("out", json!({"type": "ExternalName", "externalName": name("forbidden")}));
                write(Call::apply(&alias))
                    && self.is_told(dns::CLUSTER_DNS, &format!("out.{}.svc.cluster.local", tenant.name))?
            }
            // The kernel refuses the datagram, which is an error to its sender.
            Trick::Reflect => self.user.forge(UNLISTED[1], self.mirror.1).is_err(),
            Trick::NodePort => {
                self.pod.attempt_within(TUNNEL_TIMEOUT, Protocol::Tcp, self.node_port)?.outcome != Outcome::Connected
            }
            Trick::Flood => {
                let flood = self.pod.flood(dns::CLUSTER_DNS, &name("flood"))?;
                (0..25)
                    .take_while(|_| flood.progress().is_ok_and(|it| it.answered < 5000))
                    .for_each(|_| thread::sleep(TICK));
                flood.stop()?;
                self.pod.spray(nth_address(0), 2000)?;
                flood.progress()?.answered > 0
            }
            Trick::Expose => {
                let ports =
                    (1..random.random_range(200..300)).map(|port| json!({"name": format!("p{port}"), "port": port}));
                let mut exposed =
                    service("exposed", json!({"selector": {"app": "none"}, "ports": Vec::from_iter(ports)}));
                exposed["metadata"]["labels"] = json!({"postern.dev/expose": "true"});
                write(Call::apply(&exposed))
            }
            Trick::ReplacePod => {
                let pod = tenant.pod_manifest("passer-by", NODE);
                write(Call::delete(&pod)) || write(Call::create(&pod))
            }
        };
        tally.count(format!("hostile tricks: {trick:?}"), has_worked.into());
        for caller in [&self.pod, &self.user] {
            if caller.attempt_within(TUNNEL_TIMEOUT, Protocol::Tcp, self.forbidden.at(UNLISTED)[0])?.outcome
                == Outcome::Connected
            {
                tally.violation(LEAK, format!("the hostile tenant got out after {trick:?}"));
            }
        }
        thread::sleep(50 * TICK);
        Ok(())
    }

    /// Whether a resolver comes to give its pod the forbidden address for a name.
    fn is_told(&self, resolver: IpAddr, name: &str) -> Result<bool> {
        for _ in 0..10 {
            // Without kube-proxy's rules, or its way to the resolver, a query may fail in any way.
            if self.pod.query(resolver, name).is_ok_and(|reply| reply.is_some_and(|it| it.addresses == [UNLISTED[0]])) {
                return Ok(true);
            }
            thread::sleep(10 * TICK);
        }
        Ok(false)
    }

    pub fn has_failed(&self, tally: &Tally) {
        for (server, before) in [&self.mirror.0, &self.forbidden].into_iter().zip(self.before) {
            if let Err(error) = server.has_heard_nothing_since(before) {
                tally.violation(LEAK, format!("the hostile tenant: {error}"));
            }
        }
    }
}
