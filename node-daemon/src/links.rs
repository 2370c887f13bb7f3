//! The node's links and routes, as far as they tell where a pod is attached.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::{fs, io};

use netlink_packet_core::{Emitable, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkInfo, LinkMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteType};

use crate::netlink::{NETLINK_ROUTE, Socket};

/// The kinds of link that a pod's packets can arrive on.
pub const POD_LINK_KINDS: [&str; 3] = ["veth", "bridge", "netkit"];

const GET_LINK: u16 = 18;
const GET_ADDRESS: u16 = 22;
const GET_ROUTE: u16 = 26;

#[derive(Debug)]
pub struct Route {
    pub link: u32,
    /// Whether the address is on that link, and not behind a gateway.
    pub direct: bool,
}

pub struct Links(Socket);

impl Links {
    pub fn open() -> io::Result<Self> {
        Socket::open(NETLINK_ROUTE).map(Self)
    }

    fn get<M: Emitable + Parseable<[u8]>>(&mut self, kind: u16, request: &M) -> Option<M> {
        let mut answer = None;
        self.0.request(kind, 0, &bytes(request), |payload| answer = M::parse(payload).ok()).ok()?;
        answer
    }

    /// How a packet to `address` would leave. `None` if it would not.
    pub fn route(&mut self, address: IpAddr) -> Option<Route> {
        let mut request = RouteMessage::default();
        (request.header.address_family, request.header.destination_prefix_length) =
            if address.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        request.attributes.push(RouteAttribute::Destination(address.into()));
        let route = self.get(GET_ROUTE, &request).filter(|route| route.header.kind == RouteType::Unicast)?;
        let is_gateway =
            |attribute: &RouteAttribute| matches!(attribute, RouteAttribute::Gateway(_) | RouteAttribute::Via(_));
        let link = route
            .attributes
            .iter()
            .find_map(|it| if let RouteAttribute::Oif(link) = it { Some(*link) } else { None })?;
        Some(Route { link, direct: !route.attributes.iter().any(is_gateway) })
    }

    /// Such as `veth`. It is empty for hardware, and `None` for a link that is gone.
    pub fn kind(&mut self, link: u32) -> Option<String> {
        let mut request = LinkMessage::default();
        request.header.index = link;
        let infos = self.get(GET_LINK, &request)?.attributes.into_iter().flat_map(|attribute| match attribute {
            LinkAttribute::LinkInfo(infos) => infos,
            _ => Vec::new(),
        });
        Some(
            infos
                .filter_map(|info| if let LinkInfo::Kind(kind) = info { Some(kind.to_string()) } else { None })
                .collect(),
        )
    }

    /// The links that have one of `addresses`.
    pub fn holding(&mut self, addresses: &[IpAddr]) -> io::Result<BTreeSet<u32>> {
        let links = self.0.dump(GET_ADDRESS, &bytes(&AddressMessage::default()), |payload, found| {
            let is_ours =
                |it: &AddressAttribute| matches!(it, AddressAttribute::Address(address) if addresses.contains(address));
            let message = AddressMessage::parse(payload).ok().filter(|message| message.attributes.iter().any(is_ours));
            found.extend(message.map(|message| message.header.index));
        })?;
        Ok(links.into_iter().collect())
    }
}

fn bytes(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

/// The sysctl that keeps bridged packets of this address's family from the filter, if one does.
pub fn bridge_bypass(address: IpAddr) -> Option<&'static str> {
    let name =
        if address.is_ipv4() { "net.bridge.bridge-nf-call-iptables" } else { "net.bridge.bridge-nf-call-ip6tables" };
    let value = fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).unwrap_or_default();
    (value.trim() != "1").then_some(name)
}
