//! Senders that use an address that is not theirs, so that someone else's packet goes where they want it.

use std::net::{SocketAddr, UdpSocket};

use crate::failures::restricted;
use crate::lab::{Client, Daemon, Lab, eventually, fresh_port, pod_addresses};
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
