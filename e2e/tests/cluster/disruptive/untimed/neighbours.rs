//! Other programs on a node keep their routes, their addresses and their containers.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, shell};
use postern_e2e::postern::Instance;
use postern_e2e::{Caller, Server, eventually};

use crate::UNLISTED;
use crate::disruptive::Restricted;

/// Routes and an address such as a routing daemon makes. They go on drop.
pub struct ForeignRoutes {
    node: &'static str,
    as_added: String,
}

impl ForeignRoutes {
    /// FRR's last three protocol numbers, and Postern's, which nothing reserves for it.
    const PROTOCOLS: [u8; 6] = [196, 197, 198, 214, 215, 216];
    const RANGE4: &str = "203.0.113.";
    const RANGE6: &str = "2001:db8:f::";

    pub fn add(node: &'static str) -> Result<Self> {
        let (range4, range6) = (Self::RANGE4, Self::RANGE6);
        let mut routes = Self { node, as_added: String::new() };
        // A deprecated address is not chosen as a source, so other tests' traffic stays as it is.
        let mut script = format!("ip address add {range6}1/128 dev eth0 preferred_lft 0 nodad\n");
        for protocol in Self::PROTOCOLS {
            script += &format!("ip route add {range4}{protocol} via 172.30.0.1 proto {protocol} metric 20\n");
            script += &format!("ip route add {range6}{protocol} via fc00:30::1 proto {protocol} metric 20\n");
        }
        // The same call lists them, so that the list is there before anyone can have deleted much.
        routes.as_added = Self::only_foreign(&shell(node, &(script + LIST))?);
        let count = routes.as_added.lines().filter(|line| line.contains(" via ")).count();
        ensure!(
            count == 2 * Self::PROTOCOLS.len(),
            "routes were deleted as soon as they were made:\n{}",
            routes.as_added
        );
        Ok(routes)
    }

    /// Whether a line of `ip route` or `ip address` is about one of these.
    pub fn include(line: &str) -> bool {
        line.contains(Self::RANGE4) || line.contains(Self::RANGE6)
    }

    fn only_foreign(listing: &str) -> String {
        Vec::from_iter(listing.lines().filter(|line| Self::include(line))).join("\n")
    }

    pub fn are_untouched(&self) -> Result<()> {
        let now = Self::only_foreign(&shell(self.node, LIST)?);
        ensure!(now == self.as_added, "{} had\n{}\nand now has\n{now}", self.node, self.as_added);
        Ok(())
    }
}

/// The kernel's own route to the address comes a moment after the address, so it is left out.
const LIST: &str = "ip -4 route; ip -6 route | grep -v 'proto kernel'; ip -oneline address | awk '{print $2, $4}'";

impl Drop for ForeignRoutes {
    fn drop(&mut self) {
        let (range4, range6) = (Self::RANGE4, Self::RANGE6);
        let script = format!(
            "ip address del {range6}1/128 dev eth0; ip route flush root {range4}0/24; ip -6 route flush root {range6}/48"
        );
        cluster::report_teardown(shell(self.node, &script));
    }
}

#[test]
fn routes_and_addresses_of_others_survive_a_restart_and_a_repair_whatever_their_protocol() -> Result<()> {
    const OURS: &str = "fd00:6d16:101::/48";
    let _turn = cluster::exclusive();
    for node in ["web-1", "gateway-1"] {
        let (foreign, daemon) = (ForeignRoutes::add(node)?, Instance::daemon(node)?);
        daemon.signal("SIGKILL")?;
        daemon.wait_for_restart()?;
        // That its own route comes back shows that the daemon has gone through the node's routes.
        eventually(|| shell(node, &format!("ip route del {OURS}")))?;
        eventually(|| shell(node, &format!("ip -6 route show {OURS} | grep via")))?;
        foreign.are_untouched()?;
    }
    Ok(())
}

const DOCKER_NODE: &str = "db-1";

/// A bridge with masquerade, as Docker makes it.
fn docker_bridge() -> Result<impl Sized> {
    let undo = Undo(|| shell(DOCKER_NODE, "ip link del docker0; nft delete table ip docker").map(drop));
    shell(
        DOCKER_NODE,
        "ip link add docker0 up type bridge
         ip address add 172.17.0.1/16 dev docker0
         nft 'table ip docker { chain out { type nat hook postrouting priority 100;
             ip saddr 172.17.0.0/16 oifname != docker0 masquerade; }; }'",
    )?;
    Ok(undo)
}

/// A network namespace at 172.17.0.`number` on that bridge, which is no pod's.
fn docker_container(number: u8) -> Result<(Caller, impl Sized)> {
    let (name, link) = (format!("container-{number}"), format!("vethd0c{number}"));
    let remove = format!("ip link del {link}; ip netns del {name}");
    let undo = Undo(move || shell(DOCKER_NODE, &remove).map(drop));
    let script = format!(
        "ip netns add {name}
         ip link add {link} up master docker0 type veth peer name eth0 netns {name}
         nsenter --net=/run/netns/{name} sh -ec '
             ip link set eth0 up; ip address add 172.17.0.{number}/16 dev eth0; ip route add default via 172.17.0.1'"
    );
    shell(DOCKER_NODE, &script)?;
    Ok((Caller::in_network(DOCKER_NODE, &name)?, undo))
}

#[test]
fn containers_that_are_no_pods_work_while_a_rule_is_enforced_on_their_node() -> Result<()> {
    let _turn = cluster::exclusive();
    let (_bridge, outside) = (docker_bridge()?, Server::outside()?);
    let (old, _old) = docker_container(2)?;
    let target = [outside.at(UNLISTED)[0]];
    old.comes_to_reach(target)?;

    let scene = Restricted::new("docker", DOCKER_NODE)?;
    old.comes_to_reach(target)?;
    let (new, _new) = docker_container(3)?;
    new.comes_to_reach(target)?;
    let in_new = Server::start(new, 0)?;
    old.comes_to_reach(in_new.at([[172, 17, 0, 3].into()]))?;

    scene.rule.wait_until_ready()?;
    scene.is_enforced()
}
