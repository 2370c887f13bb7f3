//! The netfilter log group that denials are sent to.

use std::io;

use crate::conntrack::Flow;
use crate::netlink::{Attributes, NETLINK_NETFILTER, Socket, Writer};

const CONFIGURE: u16 = 4 << 8 | 1;
/// `NF_INET_LOCAL_OUT`. At other hooks a packet's socket is its receiver's.
const OUTPUT_HOOK: u8 = 3;
const DATAGRAMS_AT_ONCE: usize = 64;

/// `enum nfulnl_attr_type`.
mod attribute {
    pub const HEADER: u16 = 1;
    pub const PREFIX: u16 = 10;
    pub const UID: u16 = 11;
    pub const CONNTRACK: u16 = 18;
}

/// `enum nfulnl_attr_config`.
mod setting {
    pub const COMMAND: u16 = 1;
    pub const COPY: u16 = 2;
    pub const BATCH: u16 = 5;
    pub const FLAGS: u16 = 6;
    pub const WITH_CONNTRACK: u16 = 4;
}

pub struct Entry {
    pub prefix: String,
    pub flow: Flow,
    /// The UID, for a packet from a socket of the node's.
    pub sender: Option<u32>,
}

pub struct Log(pub Socket);

impl Log {
    /// Asks for each entry at once, with its connection and none of its content.
    pub fn bind(group: u16) -> io::Result<Self> {
        let mut socket = Socket::open(NETLINK_NETFILTER)?;
        let configuration = Writer::netfilter(0, group, |body| {
            body.put(setting::COMMAND, &[1]);
            body.put(setting::COPY, &[0, 0, 0, 0, 1, 0]);
            body.be32(setting::BATCH, 1);
            body.put(setting::FLAGS, &setting::WITH_CONNTRACK.to_be_bytes());
        });
        socket.reserve(1 << 20)?;
        socket.enlist(CONFIGURE, &configuration).map(|()| Self(socket))
    }

    pub fn receive(&mut self) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.0.drain(DATAGRAMS_AT_ONCE, |message| entries.extend(parse(Attributes::of_netfilter(message.payload))))?;
        Ok(entries)
    }
}

fn parse(found: Attributes<'_>) -> Option<Entry> {
    let [_, _, hook] = found.array(attribute::HEADER)?;
    Some(Entry {
        prefix: found.text(attribute::PREFIX)?.to_owned(),
        flow: Flow::parse(found.get(attribute::CONNTRACK)?)?,
        sender: found.be32(attribute::UID).filter(|_| hook == OUTPUT_HOOK),
    })
}
