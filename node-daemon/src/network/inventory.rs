//! Lists links, addresses and traffic filters, in the node's network namespace and in those that its links lead to.
//!
//! The kernel answers for another namespace by its id, which takes only `NET_ADMIN`. Only the attributes that are needed
//! are read, so that a kind of link that is newer than the daemon is still listed.

use std::io;
use std::net::IpAddr;

use crate::netlink::{self, Attributes, NETLINK_ROUTE, Socket, Writer};

/// The kinds of link that come in pairs, with one end in a pod.
const PAIRED_KINDS: [&str; 2] = ["veth", "netkit"];

const RTM_GETLINK: u16 = 18;
const RTM_GETADDR: u16 = 22;
const RTM_GETTFILTER: u16 = 46;

/// The sizes of `struct ifinfomsg`, `struct ifaddrmsg` and `struct tcmsg`. Each has the link's index at byte 4.
const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
const FILTER_HEADER: usize = 20;

const IFLA_ADDRESS: u16 = 1;
const IFLA_IFNAME: u16 = 3;
const IFLA_LINK: u16 = 5;
const IFLA_MASTER: u16 = 10;
const IFLA_LINKINFO: u16 = 18;
const IFLA_EXT_MASK: u16 = 29;
const IFLA_LINK_NETNSID: u16 = 37;
const IFLA_XDP: u16 = 43;
const IFLA_TARGET_NETNSID: u16 = 46;
const IFLA_INFO_KIND: u16 = 1;
const IFLA_XDP_ATTACHED: u16 = 2;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;

const IFA_ADDRESS: u16 = 1;
const IFA_LOCAL: u16 = 2;
const IFA_TARGET_NETNSID: u16 = 10;
const IFA_F_PERMANENT: u8 = 0x80;

/// The parent of the filters that see what arrives on a link, under the qdisc `ingress` or `clsact`.
const INGRESS_PARENT: u32 = 0xffff_fff2;
const TCA_KIND: u16 = 1;
const TCA_OPTIONS: u16 = 2;
const TCA_U32_ACT: u16 = 7;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;
/// Where `struct tc_mirred` has what it does, and the link that it sends to.
const MIRRED_ACTION: usize = 20;
const TCA_EGRESS_REDIR: u32 = 1;
const MIRRED_TARGET: usize = 24;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Such as `veth`. It is empty for hardware and for loopback.
    pub kind: String,
    /// In lower case, with colons.
    pub mac: String,
    /// The bridge or switch that it is a port of.
    pub master: Option<u32>,
    /// The id of the namespace that holds its other end, and that end's index, if that is another namespace.
    pub far_end: Option<(i32, u32)>,
    pub has_xdp: bool,
}

impl Interface {
    pub fn is_paired(&self) -> bool {
        PAIRED_KINDS.contains(&self.kind.as_str())
    }

    pub fn is_bridge(&self) -> bool {
        self.kind == "bridge"
    }

    /// The id of the namespace that it leads into, as a pod's link does.
    pub fn leads_into(&self) -> Option<i32> {
        if self.is_paired() { self.far_end.map(|(namespace, _)| namespace) } else { None }
    }
}

/// What a tc filter does with the packets that it matches.
#[derive(Debug, PartialEq, Eq)]
pub enum FilterAction {
    /// With the index of the link that gets them.
    Redirect(u32),
    /// An eBPF program, or anything else that could do anything.
    Unknown,
}

pub struct Inventory(Socket);

impl Inventory {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE)?;
        socket.filter_dumps()?;
        Ok(Self(socket))
    }

    /// The links of the namespace with this id, or of the node's own.
    pub fn links(&mut self, namespace: Option<i32>) -> io::Result<Vec<Interface>> {
        let mut request = Writer::default();
        request.raw(&[0; LINK_HEADER]);
        request.put(IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
        if let Some(namespace) = namespace {
            request.put(IFLA_TARGET_NETNSID, &namespace.to_ne_bytes());
        }
        self.0.dump(RTM_GETLINK, request.bytes(), |payload, found| found.extend(interface(payload)))
    }

    /// Each address that was set by hand in that namespace, after its link's index. Link-local IPv6 is left out.
    pub fn addresses(&mut self, namespace: Option<i32>) -> io::Result<Vec<(u32, IpAddr)>> {
        let mut request = Writer::default();
        request.raw(&[0; ADDRESS_HEADER]);
        if let Some(namespace) = namespace {
            request.put(IFA_TARGET_NETNSID, &namespace.to_ne_bytes());
        }
        self.0.dump(RTM_GETADDR, request.bytes(), |payload, found| found.extend(permanent_address(payload)))
    }

    /// What the filters on a link of the node do with the packets that arrive there. Programs that are attached with
    /// tcx do not show.
    pub fn ingress_actions(&mut self, link: u32) -> io::Result<Vec<FilterAction>> {
        let request = [0, link, 0, INGRESS_PARENT, 0].map(u32::to_ne_bytes).concat();
        self.0.dump(RTM_GETTFILTER, &request, |payload, found| {
            found.extend(filter_actions(Attributes(payload.get(FILTER_HEADER..).unwrap_or_default())));
        })
    }
}

fn number_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

fn interface(payload: &[u8]) -> Option<Interface> {
    let attributes = Attributes(payload.get(LINK_HEADER..)?);
    let number = |kind: u16| attributes.array(kind).map(u32::from_ne_bytes);
    let mac = attributes.get(IFLA_ADDRESS).unwrap_or_default().0.iter().map(|byte| format!("{byte:02x}"));
    let name = String::from_utf8_lossy(attributes.get(IFLA_IFNAME)?.0);
    let xdp_mode = attributes.get(IFLA_XDP).and_then(|xdp| xdp.array(IFLA_XDP_ATTACHED));
    Some(Interface {
        index: number_at(payload, 4)?,
        name: name.trim_end_matches('\0').to_owned(),
        kind: attributes.get(IFLA_LINKINFO).and_then(|info| info.text(IFLA_INFO_KIND)).unwrap_or_default().to_owned(),
        mac: Vec::from_iter(mac).join(":"),
        master: number(IFLA_MASTER),
        far_end: attributes.array(IFLA_LINK_NETNSID).map(i32::from_ne_bytes).zip(number(IFLA_LINK)),
        has_xdp: xdp_mode.is_some_and(|[mode]| mode != 0),
    })
}

fn permanent_address(payload: &[u8]) -> Option<(u32, IpAddr)> {
    let attributes = Attributes(payload.get(ADDRESS_HEADER..)?);
    let address = netlink::address(attributes.get(IFA_LOCAL).or_else(|| attributes.get(IFA_ADDRESS))?.0)?;
    let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    if payload[2] & IFA_F_PERMANENT == 0 || is_link_local {
        return None;
    }
    Some((number_at(payload, 4)?, address))
}

/// The kernel lists each of a `u32` filter's hash tables too, which have no actions.
fn filter_actions(filter: Attributes<'_>) -> Vec<FilterAction> {
    if filter.text(TCA_KIND) != Some("u32") {
        return vec![FilterAction::Unknown];
    }
    let actions = filter.get(TCA_OPTIONS).and_then(|options| options.get(TCA_U32_ACT)).unwrap_or_default();
    let redirect = |action: Attributes<'_>| {
        let parameters = action.get(TCA_ACT_OPTIONS)?.get(TCA_MIRRED_PARMS)?;
        if action.text(TCA_ACT_KIND) != Some("mirred") || number_at(parameters.0, MIRRED_ACTION)? != TCA_EGRESS_REDIR {
            return None;
        }
        number_at(parameters.0, MIRRED_TARGET)
    };
    actions.iter().map(|(_, action)| redirect(action).map_or(FilterAction::Unknown, FilterAction::Redirect)).collect()
}
