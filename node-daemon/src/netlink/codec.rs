//! Netlink messages and attributes, written straight into the buffer that is sent.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator};

const HEADER: usize = 16;

pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    /// The socket whose request caused it.
    pub port: u32,
    pub payload: &'a [u8],
}

impl Message<'_> {
    /// The result that an acknowledgement, an error or the end of a dump carries.
    pub fn outcome(&self) -> Option<io::Result<()>> {
        if !matches!(self.kind, NLMSG_ERROR | NLMSG_DONE) {
            return None;
        }
        let code = self.payload.first_chunk()?;
        Some(match i32::from_ne_bytes(*code) {
            0.. => Ok(()),
            negative => Err(io::Error::from_raw_os_error(negative.saturating_neg())),
        })
    }
}

pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let length = message.length() as usize;
        let payload = datagram.get(HEADER..length)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message {
            kind: message.message_type(),
            flags: message.flags(),
            sequence: message.sequence_number(),
            port: message.port_number(),
            payload,
        })
    })
}

/// A list of attributes, or the value of one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The attributes of a netfilter or generic message, which follow its own small header.
    pub fn after_header(payload: &'a [u8]) -> Self {
        Self(payload.get(4..).unwrap_or_default())
    }

    pub fn iter(self) -> impl Iterator<Item = (u16, Self)> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|attribute| {
            let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
            (kind, Self(&attribute.into_inner()[4..length]))
        })
    }

    pub fn get(self, kind: u16) -> Option<Self> {
        self.iter().find_map(|(found, value)| (found == kind).then_some(value))
    }

    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.0.first_chunk().copied()
    }

    pub fn be32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_be_bytes)
    }

    pub fn text(self, kind: u16) -> Option<&'a str> {
        str::from_utf8(self.get(kind)?.0).ok().map(|text| text.trim_end_matches('\0'))
    }
}

pub fn address(octets: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(octets).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// `struct nfgenmsg`.
pub fn netfilter_header(family: u8, resource: u16) -> [u8; 4] {
    let [high, low] = resource.to_be_bytes();
    [family, 0, high, low]
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    messages: u32,
    last_message: usize,
}

impl Writer {
    /// The body of one netfilter or generic message.
    pub fn body(header: [u8; 4], attributes: impl FnOnce(&mut Self)) -> Vec<u8> {
        let mut body = Self::default();
        body.raw(&header);
        attributes(&mut body);
        body.bytes
    }

    pub fn netfilter(family: u8, resource: u16, attributes: impl FnOnce(&mut Self)) -> Vec<u8> {
        Self::body(netfilter_header(family, resource), attributes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How many messages were written, which is also the sequence number of the next.
    pub fn messages(&self) -> u32 {
        self.messages
    }

    pub fn message(&mut self, kind: u16, flags: u16, body: impl FnOnce(&mut Self)) {
        let start = self.bytes.len();
        self.bytes.resize(start + HEADER, 0);
        body(self);
        let length = self.bytes.len() - start;
        let mut header = NetlinkBuffer::new(&mut self.bytes[start..]);
        header.set_length(length as u32);
        header.set_message_type(kind);
        header.set_flags(flags | NLM_F_REQUEST);
        header.set_sequence_number(self.messages);
        self.messages += 1;
        self.last_message = start;
    }

    pub fn flag_last_message(&mut self, flags: u16) {
        let mut header = NetlinkBuffer::new(&mut self.bytes[self.last_message..]);
        header.set_flags(header.flags() | flags);
    }

    /// Copies in the messages that another writer made, with other flags.
    pub fn splice(&mut self, datagram: &[u8], mut flags: impl FnMut(&Message<'_>) -> Option<u16>) {
        for message in messages(datagram) {
            if let Some(flags) = flags(&message) {
                self.message(message.kind, flags, |body| body.raw(message.payload));
            }
        }
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.pad();
    }

    pub fn put(&mut self, kind: u16, value: &[u8]) {
        self.attribute(kind, |attribute| attribute.bytes.extend_from_slice(value));
    }

    pub fn be32(&mut self, kind: u16, value: u32) {
        self.put(kind, &value.to_be_bytes());
    }

    pub fn text(&mut self, kind: u16, text: &str) {
        self.attribute(kind, |attribute| attribute.bytes.extend(text.bytes().chain([0])));
    }

    /// The caller keeps the nested attributes under 64 KiB.
    pub fn nest(&mut self, kind: u16, attributes: impl FnOnce(&mut Self)) {
        self.attribute(kind | NLA_F_NESTED, attributes);
    }

    fn attribute(&mut self, kind: u16, value: impl FnOnce(&mut Self)) {
        let start = self.bytes.len();
        self.bytes.extend([0, 0].into_iter().chain(kind.to_ne_bytes()));
        value(self);
        let length = (self.bytes.len() - start) as u16;
        self.bytes[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        self.pad();
    }

    fn pad(&mut self) {
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }
}
