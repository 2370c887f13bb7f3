//! The netfilter queues in which DNS packets wait for the daemon.
//!
//! Not every kernel can attach a packet's connection to it. So the rules say which way a packet goes, by the queue.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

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
    pub const UID: u16 = 16;
}

/// `enum nfqnl_attr_config`.
mod setting {
    pub const COMMAND: u16 = 1;
    pub const COPY: u16 = 2;
    pub const LENGTH: u16 = 3;
    pub const FLAGS_MASK: u16 = 4;
    pub const FLAGS: u16 = 5;
    /// Let packets pass when the queue is full, and tell us their socket's UID.
    pub const FAIL_OPEN_AND_UID: u32 = 1 | 8;
}

const DATAGRAMS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Answer,
    Query,
}

impl Direction {
    pub fn queue(self, channel: u16) -> u16 {
        channel.wrapping_add(self as u16)
    }
}

pub struct Queued {
    id: u32,
    pub direction: Direction,
    pub uid: Option<u32>,
    /// `None` for a packet that has arrived at this node itself.
    pub output_link: Option<u32>,
    pub bytes: Vec<u8>,
}

pub struct Queues {
    socket: Socket,
    channel: u16,
    verdicts: Writer,
}

impl Queues {
    pub fn bind(channel: u16) -> io::Result<Self> {
        let mut socket = Socket::open(NETLINK_NETFILTER)?;
        socket.reserve(8 << 20)?;
        for direction in [Direction::Answer, Direction::Query] {
            let configuration = Writer::netfilter(0, direction.queue(channel), |body| {
                body.put(setting::COMMAND, &[1, 0, 0, 0]);
                body.put(setting::COPY, &[0, 0, 0xff, 0xff, 2]);
                body.be32(setting::LENGTH, 8192);
                body.be32(setting::FLAGS_MASK, setting::FAIL_OPEN_AND_UID);
                body.be32(setting::FLAGS, setting::FAIL_OPEN_AND_UID);
            });
            socket.enlist(CONFIGURE, &configuration)?;
        }
        Ok(Self { socket, channel, verdicts: Writer::default() })
    }

    pub fn receive(&mut self) -> io::Result<Vec<Queued>> {
        let (mut packets, answers) = (Vec::new(), Direction::Answer.queue(self.channel).to_be_bytes());
        self.socket.drain(DATAGRAMS_AT_ONCE, |message| {
            let found = Attributes::after_header(message.payload);
            packets.extend(found.be32(attribute::HEADER).filter(|_| message.kind == PACKET).map(|id| Queued {
                id,
                direction: if message.payload[2..4] == answers { Direction::Answer } else { Direction::Query },
                uid: found.be32(attribute::UID),
                output_link: found.be32(attribute::OUTPUT_LINK),
                bytes: found.get(attribute::PAYLOAD).unwrap_or_default().0.to_vec(),
            }));
        })?;
        Ok(packets)
    }

    /// Notes whether a packet goes on or is dropped. Nothing happens to it before [`Self::release`].
    pub fn decide(&mut self, packet: &Queued, passes: bool) {
        self.verdicts.message(VERDICT, 0, |body| {
            body.raw(&netfilter_header(0, packet.direction.queue(self.channel)));
            body.put(attribute::VERDICT, [u32::from(passes), packet.id].map(u32::to_be_bytes).as_flattened());
        });
    }

    pub fn release(&mut self) -> io::Result<()> {
        let verdicts = std::mem::take(&mut self.verdicts);
        if verdicts.messages() == 0 { Ok(()) } else { self.socket.send(verdicts.bytes()) }
    }
}

impl AsRawFd for Queues {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
