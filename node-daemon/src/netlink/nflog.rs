//! A netfilter log group, through which the kernel sends copies of packets.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use crate::netlink::packet::{Captured, OUTPUT_HOOK};
use crate::netlink::{Attributes, NETLINK_NETFILTER, Socket, Writer};

const NFNL_SUBSYS_ULOG: u16 = 4;
const NFULNL_MSG_CONFIG: u16 = 1;
const CONFIGURE: u16 = NFNL_SUBSYS_ULOG << 8 | NFULNL_MSG_CONFIG;
const NFULNL_CFG_CMD_BIND: u8 = 1;
const COPY_PACKET: u8 = 2;

/// `enum nfulnl_attr_type`.
mod attribute {
    pub const HEADER: u16 = 1;
    pub const OUTPUT_LINK: u16 = 5;
    pub const PAYLOAD: u16 = 9;
    pub const PREFIX: u16 = 10;
    pub const UID: u16 = 11;
}

/// `enum nfulnl_attr_config`.
mod setting {
    pub const COMMAND: u16 = 1;
    pub const COPY: u16 = 2;
    pub const BATCH: u16 = 5;
}

pub struct Log(Socket);

impl Log {
    /// Asks for each packet at once, up to `copied` bytes of it. The socket holds `buffer` bytes.
    pub fn bind(group: u16, copied: u16, buffer: usize) -> io::Result<Self> {
        let mut socket = Socket::open(NETLINK_NETFILTER)?;
        let configuration = Writer::netfilter(0, group, |body| {
            body.put(setting::COMMAND, &[NFULNL_CFG_CMD_BIND]);
            body.put(setting::COPY, &[&u32::from(copied).to_be_bytes()[..], &[COPY_PACKET, 0]].concat());
            body.be32(setting::BATCH, 1);
        });
        socket.reserve(buffer)?;
        socket.enlist(CONFIGURE, &configuration).map(|()| Self(socket))
    }

    /// Takes up to `most` packets, each with its rule's prefix. Returns whether others were lost.
    pub fn receive(&mut self, most: usize, mut each: impl FnMut(&str, Captured)) -> io::Result<bool> {
        self.0.drain(most, |message| {
            if let Some((prefix, packet)) = parse(Attributes::after_header(message.payload)) {
                each(prefix, packet);
            }
        })
    }
}

fn parse(found: Attributes<'_>) -> Option<(&str, Captured)> {
    let [_, _, hook] = found.array(attribute::HEADER)?;
    let packet = Captured {
        bytes: found.get(attribute::PAYLOAD)?.0.to_vec(),
        sender: if hook == OUTPUT_HOOK { found.be32(attribute::UID) } else { None },
        output_link: found.be32(attribute::OUTPUT_LINK),
    };
    Some((found.text(attribute::PREFIX)?, packet))
}

impl AsFd for Log {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
