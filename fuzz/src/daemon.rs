//! The parsers of the node daemon.
#![expect(dead_code, reason = "only the parsers of its files are used")]

#[path = "../../node-daemon/src/dns/answer.rs"]
mod answer;
#[path = "../../node-daemon/src/host/pods/cni_result.rs"]
mod cni_result;
#[path = "../../node-daemon/src/netlink/codec.rs"]
mod codec;
#[path = "../../node-daemon/src/netlink/packet.rs"]
mod packet;
#[path = "../../runtime/src/resolv_conf.rs"]
mod resolv_conf;
#[path = "../../node-daemon/src/dns/streams.rs"]
mod streams;

use std::net::SocketAddr;
use std::time::Instant;

use self::cni_result::CniResult;
use self::codec::{Attributes, Writer};
use self::streams::{Segment, Streams};
use crate::cli::header::Header;

/// The daemon's reader and the command line's are built on different libraries, and must agree.
pub fn packet(input: &[u8]) -> bool {
    let header = Header::of(input).inspect(|header| {
        assert_eq!(input.get(header.span()), Some(header.payload));
        assert!(header.unreachable_port().is_none() || header.tcp_destination_port().is_none());
    });
    let (Some(packet), Some(header)) = (packet::Packet::parse(input), header) else { return false };
    assert_eq!((packet.source.ip(), packet.destination.ip()), (header.from, header.to));
    assert!(header.tcp_destination_port().is_none_or(|port| port == packet.destination.port()));
    true
}

/// What is read, written and read again is the same.
pub fn netlink(input: &[u8]) -> bool {
    let list =
        |bytes| Vec::from_iter(Attributes::after_header(bytes).iter().map(|(kind, value)| (kind, value.0.to_vec())));
    let counts = codec::messages(input).map(|message| {
        message.outcome();
        let attributes = list(message.payload);
        let body = Writer::netfilter(0, 0, |body| attributes.iter().for_each(|(kind, value)| body.put(*kind, value)));
        let again = Attributes::after_header(&body).iter().map(|(kind, value)| (kind, value.0.to_vec()));
        assert_eq!(Vec::from_iter(again), attributes);
        attributes.len()
    });
    counts.sum::<usize>() > 0
}

/// An answer teaches no address that is not in it.
pub fn dns_answer(input: &[u8]) -> bool {
    let resolutions = answer::parse(input);
    for &(address, _) in resolutions.iter().flat_map(|it| &it.addresses) {
        let octets = codec::octets(address);
        assert!(input.windows(octets.len()).any(|window| window == octets), "{address}");
    }
    !resolutions.is_empty()
}

/// The first byte says how the rest is cut into segments, each of which comes twice. The messages are the same.
pub fn dns_stream(input: &[u8]) -> bool {
    let Some((&size, data)) = input.split_first() else { return false };
    let (anyone, now) = (SocketAddr::from(([192, 0, 2, 1], 53)), Instant::now());
    let read = |size: usize| {
        let (mut streams, mut messages) = (Streams::default(), Vec::new());
        streams.feed((anyone, anyone), &Segment { sequence: u32::MAX - 6, opens: true, closes: false, data: &[] }, now);
        for (number, data) in data.chunks(size).enumerate().flat_map(|segment| [segment; 2]) {
            let sequence = (u32::MAX - 5).wrapping_add((number * size) as u32);
            let segment = Segment { sequence, opens: false, closes: false, data };
            messages.extend(streams.feed((anyone, anyone), &segment, now).expect("no segment is early"));
        }
        messages
    };
    let whole = read(input.len());
    assert_eq!(read(usize::from(size % 16) + 1), whole);
    !whole.is_empty()
}

/// A line that is commented out names no resolver.
pub fn resolv_conf(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    assert_eq!(resolv_conf::nameservers(&format!("#{}", text.replace('\n', "\n#"))).next(), None);
    let found = resolv_conf::nameservers(&text).count();
    assert!(found <= text.matches("nameserver").count());
    found > 0
}

/// The daemon may read a file while the runtime is still writing it, and must then learn nothing.
pub fn cni_result(input: &[u8]) -> bool {
    let Some(result) = CniResult::parse(input) else { return false };
    let whole = input.trim_ascii_end();
    assert_eq!(CniResult::parse(whole), Some(result));
    assert_eq!(CniResult::parse(&whole[..whole.len() - 1]), None);
    true
}
