//! Senders that use an address that is not theirs, so that someone else's packet goes where they want it.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use etherparse::PacketBuilder;
use socket2::{Domain, Socket, Type};

use crate::failures::restricted;
use crate::lab::{Client, Daemon, Host, Lab, eventually, fresh_port, pod_addresses};
use crate::lookups::{Asked, answer, is_open, lab_with_free_dns_port, with_hosts};
use crate::scenario::Scenario;

#[test]
fn a_user_cannot_have_its_own_pod_answer_to_a_forbidden_address() {
    let lab = Lab::new();
    let mirror = lab.pods[0].run(|| UdpSocket::bind("[::]:7000").unwrap());
    mirror.set_nonblocking(true).unwrap();
    let to = SocketAddr::new(pod_addresses(0)[1], 7000);
    let forbidden = |port: u16| SocketAddr::new("2001:db8::9".parse().unwrap(), port);
    let outside = [7001, 7002].map(|port| lab.outside.run(|| UdpSocket::bind(("::", port)).unwrap()));
    outside.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    let honest = Client::new(&lab.node, 5000, Some(postern_policy::Protocol::Udp), fresh_port(), to);
    // An honest datagram follows the same way, so when it has come the forged one would have.
    let arrivals = |port: u16| {
        Client::bound(&lab.node, 5000, forbidden(port), to).send();
        honest.send();
        let mut senders: Vec<SocketAddr> = Vec::new();
        eventually(|| {
            senders.extend(mirror.recv_from(&mut [0; 8]).map(|(_, from)| from));
            senders.last().is_some_and(|from| from.ip() != forbidden(0).ip())
        });
        senders.len()
    };
    let reflects = |place: usize| {
        mirror.send_to(b".", forbidden(7001 + place as u16)).unwrap();
        let ping = Client::new(&lab.pods[0], 0, None, fresh_port(), "192.0.2.1:0".parse().unwrap());
        ping.passes(&lab.listeners) && outside[place].recv(&mut [0; 8]).is_ok()
    };
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    // The first datagram also finds the neighbours.
    assert_eq!(arrivals(7001), 2);
    eventually(|| reflects(0));
    while outside[0].recv(&mut [0; 8]).is_ok() {}

    daemon.apply(vec![restricted().tenant_update("acme")]);
    assert!(!reflects(0), "a way that was prepared before the rule stays open");
    assert_eq!(arrivals(7002), 1);
    assert!(!reflects(1));
}

#[test]
fn no_pod_and_no_user_can_answer_in_a_resolvers_name() {
    let lab = lab_with_free_dns_port();
    let resolver = "[2001:db8::80]:53";
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().all_updates());
    let _listener = daemon.listen(&lab.node);
    let asked = Asked::new((&lab.pods[0], 0), resolver, (&lab.outside, resolver));
    let forge = |host, uid, to: SocketAddr, n| {
        // The kernel tells a user at once that its packet was dropped.
        Client::bound(host, uid, resolver.parse().unwrap(), to).socket.send_to(&answer(n), &to.into()).ok();
    };

    // An unrestricted pod may be a router, so its packet arrives. So does an unrestricted user's.
    for (host, uid, n) in [(&lab.pods[2], 0, 1), (&lab.node, 5001, 2)] {
        forge(host, uid, asked.from, n);
        eventually(|| asked.has_answer());
    }
    forge(&lab.pods[1], 0, asked.from, 3);
    forge(&lab.node, 5000, asked.from, 4);
    asked.is_answered_with(5);
    assert_eq!([1, 2, 3, 4, 5].map(|n| is_open(&lab, n)), [false, false, false, false, true]);

    // A client on another node could not tell the packet from the resolver's.
    let elsewhere: SocketAddr = "[2001:db8::9]:80".parse().unwrap();
    let as_another_host = Client::bound(&lab.pods[2], 0, "[2001:db8::81]:53".parse().unwrap(), elsewhere);
    as_another_host.send();
    eventually(|| lab.listeners.received());
    forge(&lab.pods[2], 0, elsewhere, 6);
    let ping = Client::new(&lab.pods[2], 0, None, fresh_port(), "[2001:db8::9]:0".parse().unwrap());
    assert!(!lab.listeners.received() && ping.passes(&lab.listeners) && !lab.listeners.received());
}

/// The two fragments of a datagram from port 53. Its last bytes are `end`, whose order does not change the checksum.
fn fragments(from: IpAddr, to: SocketAddr, id: u8, end: &[u8; 4]) -> [Vec<u8>; 2] {
    let builder = match (from, to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => unreachable!(),
    };
    let mut whole = Vec::new();
    builder.udp(53, to.port()).write(&mut whole, &[&[0; 8], &end[..]].concat()).unwrap();
    let (header, datagram) = whole.split_at(if from.is_ipv4() { 20 } else { 40 });
    [(0, &datagram[..16]), (16, &datagram[16..])].map(|(offset, data)| {
        let (mut header, more, length) = (header.to_vec(), u8::from(offset == 0), data.len() as u8);
        if from.is_ipv4() {
            header[2..8].copy_from_slice(&[0, 20 + length, 0, id, more << 5, offset / 8]);
        } else {
            header[4..7].copy_from_slice(&[0, 8 + length, 44]);
            header.extend([17, 0, 0, offset | more, 0, 0, 0, id]);
        }
        [&header, data].concat()
    })
}

#[test]
fn no_pod_can_put_a_fragment_of_its_own_into_a_resolvers_answer() {
    let lab = Lab::new();
    let client = lab.pods[0].run(|| UdpSocket::bind("[::]:7000").unwrap());
    client.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let mut daemon = Daemon::start(&lab.node, true);
    let mut id = 0;
    let mut is_forged = |forger: &Host, source: &str| {
        let source: IpAddr = source.parse().unwrap();
        let to = SocketAddr::new(pod_addresses(0)[usize::from(source.is_ipv6())], 7000);
        let send = |host: &Host, packet: &[u8]| {
            let raw = host.run(|| Socket::new(Domain::for_address(to), Type::RAW, Some(255.into())).unwrap());
            raw.send_to(packet, &SocketAddr::new(to.ip(), 0).into()).unwrap();
        };
        id += 1;
        send(forger, &fragments(source, to, id, b"ilev")[1]);
        // An echo follows the same way, so when it is back the fragment has reached the node.
        assert!(Client::new(forger, 0, None, fresh_port(), SocketAddr::new(to.ip(), 0)).passes(&lab.listeners));
        fragments(source, to, id, b"evil").iter().for_each(|fragment| send(&lab.outside, fragment));
        let mut received = [0; 12];
        client.recv(&mut received).unwrap();
        received.ends_with(b"ilev")
    };

    let (restricted_pod, other_pod) = (&lab.pods[1], &lab.pods[2]);
    daemon.apply(Scenario::default().all_updates());
    assert!(is_forged(restricted_pod, "192.0.2.9") && is_forged(restricted_pod, "2001:db8::9"));
    daemon.apply(vec![restricted().tenant_update("acme")]);
    for source in ["192.0.2.9", "2001:db8::9", "2001:db8::80"] {
        assert!(!is_forged(restricted_pod, source), "{source}");
    }
    // An unrestricted pod may be a router for all but the resolvers.
    assert!(is_forged(other_pod, "2001:db8::9") && !is_forged(other_pod, "2001:db8::80"));
}
