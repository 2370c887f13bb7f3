//! The netfilter queue in which DNS packets wait for the daemon.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use crate::conntrack::Flow;
use crate::netlink::{Attributes, NETLINK_NETFILTER, Socket, Writer, netfilter_header};

const PACKET: u16 = 3 << 8;
const VERDICT: u16 = 3 << 8 | 1;
const CONFIGURE: u16 = 3 << 8 | 2;

/// `enum nfqnl_attr_type`.
mod attribute {
    pub const HEADER: u16 = 1;
    pub const VERDICT: u16 = 2;
    pub const OUTPUT_LINK: u16 = 6;
    pub const PAYLOAD: u16 = 10;
    pub const CONNTRACK: u16 = 11;
    pub const CONNTRACK_INFO: u16 = 12;
    pub const UID: u16 = 16;
}

/// `enum nfqnl_attr_config`.
mod setting {
    pub const COMMAND: u16 = 1;
    pub const COPY: u16 = 2;
    pub const LENGTH: u16 = 3;
    pub const FLAGS_MASK: u16 = 4;
    pub const FLAGS: u16 = 5;
    /// Let packets pass when the queue is full; tell us their connection; tell us their socket's UID.
    pub const FAIL_OPEN_CONNTRACK_UID: u32 = 1 | 2 | 8;
}

/// `IP_CT_IS_REPLY`.
const FIRST_REPLY_STATE: u32 = 3;
const DATAGRAMS_AT_ONCE: usize = 256;

pub struct Packet {
    pub id: u32,
    pub flow: Option<Flow>,
    pub is_reply: bool,
    pub uid: Option<u32>,
    pub output_link: Option<u32>,
    /// From the IP header on.
    pub bytes: Vec<u8>,
}

pub struct Queue {
    socket: Socket,
    number: u16,
}

impl Queue {
    pub fn bind(number: u16) -> io::Result<Self> {
        let mut socket = Socket::open(NETLINK_NETFILTER)?;
        socket.reserve(8 << 20)?;
        let configuration = Writer::netfilter(0, number, |body| {
            body.put(setting::COMMAND, &[1, 0, 0, 0]);
            body.put(setting::COPY, &[0, 0, 0xff, 0xff, 2]);
            body.be32(setting::LENGTH, 8192);
            body.be32(setting::FLAGS_MASK, setting::FAIL_OPEN_CONNTRACK_UID);
            body.be32(setting::FLAGS, setting::FAIL_OPEN_CONNTRACK_UID);
        });
        socket.enlist(CONFIGURE, &configuration).map(|()| Self { socket, number })
    }

    pub fn receive(&mut self) -> io::Result<Vec<Packet>> {
        let mut packets = Vec::new();
        self.socket.drain(DATAGRAMS_AT_ONCE, |message| {
            let found = Attributes::of_netfilter(message.payload);
            packets.extend(found.be32(attribute::HEADER).filter(|_| message.kind == PACKET).map(|id| Packet {
                id,
                flow: found.get(attribute::CONNTRACK).and_then(Flow::parse),
                is_reply: found.be32(attribute::CONNTRACK_INFO) >= Some(FIRST_REPLY_STATE),
                uid: found.be32(attribute::UID),
                output_link: found.be32(attribute::OUTPUT_LINK),
                bytes: found.get(attribute::PAYLOAD).unwrap_or_default().0.to_vec(),
            }));
        })?;
        Ok(packets)
    }

    /// Lets each packet go on, or drops it.
    pub fn release(&mut self, verdicts: &[(u32, bool)]) -> io::Result<()> {
        let mut messages = Writer::default();
        for &(id, passes) in verdicts {
            messages.message(VERDICT, 0, |body| {
                body.raw(&netfilter_header(0, self.number));
                body.put(attribute::VERDICT, [u32::from(passes), id].map(u32::to_be_bytes).as_flattened());
            });
        }
        if verdicts.is_empty() { Ok(()) } else { self.socket.send(messages.bytes()) }
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
