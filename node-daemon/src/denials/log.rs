//! The netfilter log group that denials are sent to.

use std::io;

use crate::netlink::{Attributes, NETLINK_NETFILTER, Socket, Writer};

const CONFIGURE: u16 = 4 << 8 | 1;
/// `NF_INET_LOCAL_OUT`. At other hooks a packet's socket is its receiver's.
const OUTPUT_HOOK: u8 = 3;
const DATAGRAMS_AT_ONCE: usize = 64;

/// `enum nfulnl_attr_type`.
mod attribute {
    pub const HEADER: u16 = 1;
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

pub struct Entry {
    pub prefix: String,
    /// The start of the packet, after destination NAT.
    pub headers: Vec<u8>,
    /// The UID, for a packet from a socket of the node's.
    pub sender: Option<u32>,
}

pub struct Log(pub Socket);

impl Log {
    /// Asks for each entry at once, with enough of its packet for the headers.
    pub fn bind(group: u16) -> io::Result<Self> {
        let mut socket = Socket::open(NETLINK_NETFILTER)?;
        let configuration = Writer::netfilter(0, group, |body| {
            body.put(setting::COMMAND, &[1]);
            body.put(setting::COPY, &[0, 0, 0, 128, 2, 0]);
            body.be32(setting::BATCH, 1);
        });
        socket.reserve(1 << 20)?;
        socket.enlist(CONFIGURE, &configuration).map(|()| Self(socket))
    }

    pub fn receive(&mut self) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.0.drain(DATAGRAMS_AT_ONCE, |message| entries.extend(parse(Attributes::after_header(message.payload))))?;
        Ok(entries)
    }
}

fn parse(found: Attributes<'_>) -> Option<Entry> {
    let [_, _, hook] = found.array(attribute::HEADER)?;
    Some(Entry {
        prefix: found.text(attribute::PREFIX)?.to_owned(),
        headers: found.get(attribute::PAYLOAD)?.0.to_vec(),
        sender: found.be32(attribute::UID).filter(|_| hook == OUTPUT_HOOK),
    })
}
