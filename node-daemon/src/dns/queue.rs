//! The netfilter queue in which DNS answers wait for the daemon.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crate::netlink::packet::{Captured, OUTPUT_HOOK};
use crate::netlink::{Attributes, NETLINK_NETFILTER, Socket, Writer, netfilter_header};
use crate::place::Place;

const NFNL_SUBSYS_QUEUE: u16 = 3;
const NFQNL_MSG_PACKET: u16 = 0;
const NFQNL_MSG_VERDICT: u16 = 1;
const NFQNL_MSG_CONFIG: u16 = 2;
const NFQNL_CFG_CMD_BIND: u8 = 1;
const NFQNL_COPY_PACKET: u8 = 2;

const PACKET: u16 = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_PACKET;
const VERDICT: u16 = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_VERDICT;
const CONFIGURE: u16 = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_CONFIG;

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

/// A packet that the kernel holds: where, and by which number.
#[derive(Clone, Copy, Debug)]
pub struct PacketId(pub Place, u32);

/// Whether each packet goes on or is dropped. Nothing happens to them before they are released.
#[derive(Default)]
pub struct Verdicts(pub BTreeMap<Place, Vec<(PacketId, bool)>>);

impl Verdicts {
    pub fn decide(&mut self, id: PacketId, passes: bool) {
        self.0.entry(id.0).or_default().push((id, passes));
    }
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
            body.put(setting::COMMAND, &[NFQNL_CFG_CMD_BIND, 0, 0, 0]);
            body.put(setting::COPY, &[&u32::from(u16::MAX).to_be_bytes()[..], &[NFQNL_COPY_PACKET]].concat());
            // Only the socket's buffer is to fill up, because the kernel tells of that and not of a full queue.
            body.be32(setting::LENGTH, u32::MAX);
            body.be32(setting::FLAGS_MASK, setting::FAIL_OPEN_AND_UID);
            body.be32(setting::FLAGS, setting::FAIL_OPEN_AND_UID);
        });
        socket.enlist(CONFIGURE, &configuration)?;
        Ok(Self { socket, number })
    }

    /// Takes up to `most` packets. Returns whether others have gone past the daemon.
    pub fn receive(&mut self, place: Place, most: usize, mut each: impl FnMut(PacketId, Captured)) -> io::Result<bool> {
        self.socket.drain(most, |message| {
            let found = Attributes::after_header(message.payload);
            if message.kind != PACKET {
                return;
            }
            let Some([a, b, c, d, _, _, hook]) = found.array(attribute::HEADER) else { return };
            let packet = Captured {
                bytes: found.get(attribute::PAYLOAD).unwrap_or_default().0.to_vec(),
                sender: if hook == OUTPUT_HOOK { found.be32(attribute::UID) } else { None },
                output_link: found.be32(attribute::OUTPUT_LINK),
            };
            each(PacketId(place, u32::from_be_bytes([a, b, c, d])), packet);
        })
    }

    pub fn release(&mut self, verdicts: &[(PacketId, bool)]) -> io::Result<()> {
        let mut writer = Writer::default();
        for &(PacketId(_, id), passes) in verdicts {
            writer.message(VERDICT, 0, |body| {
                body.raw(&netfilter_header(0, self.number));
                body.put(attribute::VERDICT, [u32::from(passes), id].map(u32::to_be_bytes).as_flattened());
            });
        }
        self.socket.send(writer.bytes())
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
