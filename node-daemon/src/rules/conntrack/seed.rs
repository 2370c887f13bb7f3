//! Tells the kernel of the connections that a pod had before anything tracked them there.
//!
//! It would take whoever sends the next packet for the opener. A server's next reply would then be judged as egress, and a
//! connection that a policy is to keep would be judged as a new one.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use nix::errno::Errno;
use postern_policy::Protocol;

use super::{Conntrack, UPDATE, attribute, family};
use crate::netlink::{Writer, octets};
use crate::network::sockets;

const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_TIMEOUT: u16 = 7;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
const CTA_PROTOINFO_TCP_FLAGS: [u16; 2] = [4, 5];
const TCP_CONNTRACK_ESTABLISHED: u8 = 3;
/// `IPS_SEEN_REPLY`, `IPS_ASSURED` and `IPS_CONFIRMED`.
const ANSWERED: u32 = 2 | 4 | 8;
/// `IP_CT_TCP_FLAG_SACK_PERM` and `IP_CT_TCP_FLAG_BE_LIBERAL`, since the handshake's options are not known.
const ANY_WINDOW: u8 = 2 | 8;
/// The kernel's defaults for an established connection, in seconds.
const TIMEOUTS: [(Protocol, u32); 2] = [(Protocol::Tcp, 432_000), (Protocol::Udp, 120)];

impl Conntrack {
    /// Must be called inside the pod. A connection counts as inbound if the pod listens on its port.
    pub fn seed(&mut self) -> io::Result<()> {
        for (protocol, timeout) in TIMEOUTS {
            let all = sockets::list(protocol)?;
            let listening = BTreeSet::from_iter(all.iter().filter(|it| it.remote.is_none()).map(|it| it.local.port()));
            for (local, remote) in all.iter().filter_map(|it| Some((it.local, it.remote?))) {
                let is_inbound = listening.contains(&local.port());
                if !remote.ip().is_loopback() {
                    self.create(protocol, if is_inbound { [remote, local] } else { [local, remote] }, timeout)?;
                }
            }
        }
        Ok(())
    }

    fn create(&mut self, protocol: Protocol, [from, to]: [SocketAddr; 2], timeout: u32) -> io::Result<()> {
        let request = Writer::netfilter(family(from.ip()), 0, |body| {
            body.nest(attribute::ORIGINAL, |tuple| write_tuple(tuple, protocol, from, to));
            body.nest(attribute::REPLY, |tuple| write_tuple(tuple, protocol, to, from));
            body.be32(CTA_TIMEOUT, timeout);
            body.be32(CTA_STATUS, ANSWERED);
            if protocol == Protocol::Tcp {
                body.nest(CTA_PROTOINFO, |info| {
                    info.nest(CTA_PROTOINFO_TCP, |tcp| {
                        tcp.put(CTA_PROTOINFO_TCP_STATE, &[TCP_CONNTRACK_ESTABLISHED]);
                        CTA_PROTOINFO_TCP_FLAGS.iter().for_each(|&side| tcp.put(side, &[ANY_WINDOW, ANY_WINDOW]));
                    });
                });
            }
        });
        match self.socket.request(UPDATE, NLM_F_CREATE | NLM_F_EXCL, &request, |_| {}) {
            // Something tracks it already, and knows better.
            Err(error) if error.raw_os_error() == Some(Errno::EEXIST as i32) => Ok(()),
            created => created,
        }
    }
}

fn write_tuple(tuple: &mut Writer, protocol: Protocol, from: SocketAddr, to: SocketAddr) {
    let [source, destination] = if from.is_ipv4() {
        [attribute::IPV4_SOURCE, attribute::IPV4_DESTINATION]
    } else {
        [attribute::IPV6_SOURCE, attribute::IPV6_DESTINATION]
    };
    tuple.nest(attribute::ADDRESSES, |addresses| {
        addresses.put(source, &octets(from.ip()));
        addresses.put(destination, &octets(to.ip()));
    });
    tuple.nest(attribute::TRANSPORT, |transport| {
        transport.put(attribute::PROTOCOL, &[protocol.number()]);
        transport.put(attribute::SOURCE_PORT, &from.port().to_be_bytes());
        transport.put(attribute::DESTINATION_PORT, &to.port().to_be_bytes());
    });
}
