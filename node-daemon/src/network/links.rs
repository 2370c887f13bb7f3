//! Links, addresses and routes, one netlink request at a time.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{Emitable, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, CacheInfo};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteHeader, RouteMessage, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use postern_policy::Cidr;

use crate::netlink::{NETLINK_ROUTE, Socket};

/// The kinds of link that a pod's packets can arrive on.
pub const POD_LINK_KINDS: [&str; 3] = ["veth", "bridge", "netkit"];
/// The index of `lo`.
pub const LOOPBACK: u32 = 1;
/// The link group that tells the devices that Postern made from others of the same name.
const OUR_GROUP: u32 = 9642;

/// The first of each kind's messages `RTM_NEW…`, `RTM_DEL…` and `RTM_GET…`.
const LINK: u16 = 16;
const ADDRESS: u16 = 20;
const ROUTE: u16 = 24;
const RULE: u16 = 32;
const DELETE: u16 = 1;
const GET: u16 = 2;

#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    /// Such as `veth`. It is empty for hardware.
    pub kind: String,
    pub name: String,
    pub mtu: u32,
    pub up: bool,
    pub ours: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub link: u32,
    pub gateway: Option<IpAddr>,
    /// The source for a socket that has not bound one.
    pub source: Option<IpAddr>,
}

/// The table that a route is in, and its protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteMark {
    pub table: u32,
    pub protocol: u8,
}

impl RouteMark {
    pub fn in_main_table(protocol: u8) -> Self {
        Self { table: RouteHeader::RT_TABLE_MAIN.into(), protocol }
    }

    fn put_on(self, message: &mut RouteMessage) {
        message.header.protocol = self.protocol.into();
        message.attributes.push(RouteAttribute::Table(self.table));
    }
}

/// An address that is never chosen as a source by itself, so that it cannot displace the node's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub address: IpAddr,
    pub prefix_len: u8,
}

pub struct Links(Socket);

impl Links {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE)?;
        socket.filter_dumps()?;
        Ok(Self(socket))
    }

    fn get<M: Emitable + Parseable<[u8]>>(&mut self, kind: u16, request: &M) -> Option<M> {
        let mut answer = None;
        self.0.request(kind + GET, 0, &bytes(request), |payload| answer = M::parse(payload).ok()).ok()?;
        answer
    }

    fn list<M: Emitable + Parseable<[u8]>>(&mut self, kind: u16, filter: &M) -> io::Result<Vec<M>> {
        self.0.dump(kind + GET, &bytes(filter), |payload, found| found.extend(M::parse(payload)))
    }

    fn change(&mut self, message: u16, flags: u16, request: &impl Emitable) -> io::Result<()> {
        self.0.request(message, flags, &bytes(request), |_| {})
    }

    pub fn by_index(&mut self, index: u32) -> Option<Link> {
        self.get(LINK, &link_message(index, [])).map(link)
    }

    pub fn by_name(&mut self, name: &str) -> Option<Link> {
        self.get(LINK, &link_message(0, [LinkAttribute::IfName(name.into())])).map(link)
    }

    pub fn create(&mut self, name: &str, kind: InfoKind) -> io::Result<()> {
        let kind = LinkAttribute::LinkInfo(vec![LinkInfo::Kind(kind)]);
        let mut request = link_message(0, [LinkAttribute::IfName(name.into()), LinkAttribute::Group(OUR_GROUP), kind]);
        // A bridge would otherwise join a multicast group for each address, at a cost that grows with their number.
        (request.header.flags, request.header.change_mask) = (LinkFlags::Noarp, LinkFlags::Noarp);
        self.change(LINK, NLM_F_CREATE | NLM_F_EXCL, &request)
    }

    pub fn bring_up(&mut self, link: &Link, mtu: u32) -> io::Result<()> {
        let mut request = link_message(link.index, [LinkAttribute::Mtu(mtu)]);
        (request.header.flags, request.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        if link.up && link.mtu == mtu { Ok(()) } else { self.change(LINK, 0, &request) }
    }

    /// Leaves a device alone that someone else has made.
    pub fn remove_ours(&mut self, name: &str) -> io::Result<()> {
        let ours = self.by_name(name).filter(|link| link.ours);
        ours.map_or(Ok(()), |link| self.change(LINK + DELETE, 0, &link_message(link.index, [])))
    }

    /// The addresses of a link that have the form of an [`Address`].
    pub fn addresses(&mut self, link: u32) -> io::Result<Vec<Address>> {
        let all = self.all_addresses(link)?.into_iter();
        Ok(all
            .filter(|(_, flags)| flags.contains(AddressHeaderFlags::Deprecated))
            .map(|(address, _)| address)
            .collect())
    }

    pub fn all_addresses(&mut self, link: u32) -> io::Result<Vec<(Address, AddressHeaderFlags)>> {
        let mut filter = AddressMessage::default();
        filter.header.index = link;
        let of_the_link = self.list(ADDRESS, &filter)?.into_iter().filter(|it| it.header.index == link);
        let addresses = of_the_link.filter_map(|AddressMessage { header, attributes, .. }| {
            // On a point-to-point link `Address` is the far end's.
            let local =
                attributes.iter().find_map(|it| if let AddressAttribute::Local(it) = it { Some(*it) } else { None });
            let any =
                attributes.iter().find_map(|it| if let AddressAttribute::Address(it) = it { Some(*it) } else { None });
            Some((Address { address: local.or(any)?, prefix_len: header.prefix_len }, header.flags))
        });
        Ok(addresses.collect())
    }

    pub fn set_address(&mut self, link: u32, address: Address, present: bool) -> io::Result<()> {
        let mut request = AddressMessage::default();
        (request.header.family, request.header.index) = (family(address.address), link);
        (request.header.prefix_len, request.header.flags) = (address.prefix_len, AddressHeaderFlags::Nodad);
        let mut deprecated_for_ever = CacheInfo::default();
        deprecated_for_ever.ifa_valid = u32::MAX;
        request.attributes =
            vec![AddressAttribute::Address(address.address), AddressAttribute::CacheInfo(deprecated_for_ever)];
        request.attributes.extend(address.address.is_ipv4().then_some(AddressAttribute::Local(address.address)));
        // A lone address needs no route besides its local one, and each would slow every listing of routes.
        let lone = AddressAttribute::Flags(AddressFlags::Nodad | AddressFlags::Noprefixroute);
        request.attributes.extend((address.prefix_len == 128).then_some(lone));
        if present {
            self.change(ADDRESS, NLM_F_CREATE | NLM_F_REPLACE, &request)
        } else {
            self.change(ADDRESS + DELETE, 0, &request)
        }
    }

    /// How a packet to `address` would leave. `None` if it would not.
    pub fn route_to(&mut self, address: IpAddr) -> Option<Route> {
        self.resolve(address, RouteFlags::empty(), RouteType::Unicast)
    }

    /// The link that has `address`.
    pub fn holding(&mut self, address: IpAddr) -> Option<u32> {
        self.resolve(address, RouteFlags::FibMatch, RouteType::Local).map(|route| route.link)
    }

    /// The link of the first of these addresses that any has.
    pub fn holding_any(&mut self, addresses: &[IpAddr]) -> Option<u32> {
        addresses.iter().find_map(|&address| self.holding(address))
    }

    fn resolve(&mut self, address: IpAddr, flags: RouteFlags, kind: RouteType) -> Option<Route> {
        let mut request = route_message(address.into());
        request.header.flags = flags;
        self.get(ROUTE, &request)
            .filter(|answer| answer.header.kind == kind)
            .and_then(|answer| route(&answer))
            .map(|(_, it)| it)
    }

    /// The routes that carry this mark, and have the default metric as all of ours do.
    pub fn routes(&mut self, mark: RouteMark) -> io::Result<Vec<(Cidr, Route)>> {
        let mut all = Vec::new();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut filter = RouteMessage::default();
            filter.header.address_family = family;
            mark.put_on(&mut filter);
            let found = match self.list(ROUTE, &filter) {
                // A table exists only from its first route on.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                found => found?,
            };
            let ours =
                found.into_iter().filter(|it| it.header.protocol == filter.header.protocol && has_default_metric(it));
            all.extend(ours.filter_map(|found| route(&found)));
        }
        Ok(all)
    }

    /// Unless it `replaces` a route to the same range, it fails if there is one.
    pub fn add_route(&mut self, mark: RouteMark, range: Cidr, route: Route, replaces: bool) -> io::Result<()> {
        let mut request = route_request(mark, range, route);
        request.header.kind = RouteType::Unicast;
        request.attributes.extend(route.source.map(|source| RouteAttribute::PrefSource(source.into())));
        self.change(ROUTE, NLM_F_CREATE | if replaces { NLM_F_REPLACE } else { NLM_F_EXCL }, &request)
    }

    pub fn remove_route(&mut self, mark: RouteMark, range: Cidr, route: Route) -> io::Result<()> {
        let mut request = route_request(mark, range, route);
        request.header.scope = RouteScope::NoWhere;
        self.change(ROUTE + DELETE, 0, &request)
    }

    /// Adds or removes `ip rule priority PRIORITY iif DEVICE table TABLE protocol PROTOCOL`, in both families.
    pub fn set_rule(&mut self, priority: u32, device: &str, mark: RouteMark, present: bool) -> io::Result<()> {
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut request = RuleMessage::default();
            (request.header.family, request.header.action) = (family, RuleAction::ToTable);
            request.attributes = vec![
                RuleAttribute::Priority(priority),
                RuleAttribute::Iifname(device.into()),
                RuleAttribute::Table(mark.table),
                RuleAttribute::Protocol(mark.protocol.into()),
            ];
            let (message, flags) = if present { (RULE, NLM_F_CREATE | NLM_F_EXCL) } else { (RULE + DELETE, 0) };
            match self.change(message, flags, &request) {
                Err(error) if present && error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                // There is nothing to remove on a kernel that has no such rule, or no rules at all.
                _ => {}
            }
        }
        Ok(())
    }
}

fn bytes(message: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    bytes
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn link_message(index: u32, attributes: impl Into<Vec<LinkAttribute>>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (index, attributes.into());
    message
}

fn link(message: LinkMessage) -> Link {
    let up = message.header.flags.contains(LinkFlags::Up);
    let mut link =
        Link { index: message.header.index, kind: String::new(), name: String::new(), mtu: 0, up, ours: false };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Group(group) => link.ours = group == OUR_GROUP,
            LinkAttribute::LinkInfo(infos) => {
                link.kind.extend(
                    infos
                        .iter()
                        .filter_map(|it| if let LinkInfo::Kind(kind) = it { Some(kind.to_string()) } else { None }),
                );
            }
            _ => {}
        }
    }
    link
}

fn has_default_metric(route: &RouteMessage) -> bool {
    let default = if route.header.address_family == AddressFamily::Inet { 0 } else { 1024 };
    route.attributes.iter().all(|it| !matches!(it, RouteAttribute::Priority(metric) if *metric != default))
}

fn route_request(mark: RouteMark, range: Cidr, route: Route) -> RouteMessage {
    let mut request = route_message(range);
    mark.put_on(&mut request);
    request.attributes.push(RouteAttribute::Oif(route.link));
    request.attributes.extend(route.gateway.map(|gateway| RouteAttribute::Gateway(gateway.into())));
    request
}

fn route_message(range: Cidr) -> RouteMessage {
    let mut message = RouteMessage::default();
    (message.header.address_family, message.header.destination_prefix_length) =
        (family(range.first()), range.prefix_len());
    message.attributes.push(RouteAttribute::Destination(range.first().into()));
    message
}

fn route(message: &RouteMessage) -> Option<(Cidr, Route)> {
    let plain = |address: &RouteAddress| match *address {
        RouteAddress::Inet(address) => Some(IpAddr::V4(address)),
        RouteAddress::Inet6(address) => Some(IpAddr::V6(address)),
        _ => None,
    };
    let (mut destination, mut route) = (None, Route { link: 0, gateway: None, source: None });
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = plain(address),
            RouteAttribute::Gateway(address) => route.gateway = plain(address),
            RouteAttribute::PrefSource(address) => route.source = plain(address),
            RouteAttribute::Oif(link) => route.link = *link,
            _ => {}
        }
    }
    Some((Cidr::around(destination?, message.header.destination_prefix_length)?, route))
}
