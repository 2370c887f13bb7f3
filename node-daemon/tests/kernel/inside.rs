//! Rules inside a pod's own namespace: the ways round them, Services that they see only one side of, and older connections.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use etherparse::PacketBuilder;
use postern_node::rules::applied::{Translation, Update};
use postern_policy::Protocol::{Tcp, Udp};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::lab::{Client, Daemon, Host, Lab, Listeners, eventually, fresh_port, services};
use crate::lookups::{Asked, lab_with_free_dns_port, with_hosts};
use crate::scenario::Scenario;

const LISTED: &str = "192.0.2.1:80";

fn enforce(lab: &Lab, translation: Translation, scenario: &Scenario) -> Daemon {
    let mut daemon = Daemon::start(&lab.node, true).inside_pods(lab, translation);
    daemon.apply(scenario.all_updates());
    daemon
}

fn listing_one_range() -> Scenario {
    Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/30"}))
}

fn reaches(lab: &Lab, host: &Host, uid: u32, to: &str) -> bool {
    Client::new(host, uid, Some(Tcp), fresh_port(), to.parse().unwrap()).passes(&lab.listeners)
}

/// Whether what `send` sends arrives at `witness`. An allowed connection follows it as proof that it has had its time.
fn arrives(lab: &Lab, witness: &UdpSocket, send: impl FnOnce()) -> bool {
    witness.set_nonblocking(true).unwrap();
    while witness.recv(&mut [0; 64]).is_ok() {}
    send();
    assert!(reaches(lab, &lab.pods[0], 0, LISTED));
    witness.recv(&mut [0; 64]).is_ok()
}

/// Sends an IPv4 datagram by a packet socket, with a mark of the sender's choice.
fn send_frame(pod: &Host, link: &str, bypasses_qdisc: bool, mac: &str, [from, to]: [SocketAddr; 2]) {
    let ([SocketAddr::V4(from), SocketAddr::V4(to)], mut packet) = ([from, to], Vec::new()) else { panic!("not IPv4") };
    let builder = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64).udp(from.port(), to.port());
    builder.write(&mut packet, b".").unwrap();
    let script = format!(
        "import contextlib, socket
s = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
s.setsockopt(263, 20, {})
s.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, -1)
with contextlib.suppress(OSError): s.sendto(bytes({packet:?}), ('{link}', 0x800, 0, 0, bytes.fromhex('{}')))",
        u8::from(bypasses_qdisc),
        mac.replace(':', ""),
    );
    pod.command("python3", &["-"], &script);
}

#[test]
fn a_pod_gets_nothing_out_by_a_packet_socket_a_forged_source_or_a_feigned_reply() {
    let lab = Lab::new();
    let (pod, far): (_, SocketAddr) = (&lab.pods[0], "198.51.100.1:7000".parse().unwrap());
    let witness = lab.outside.run(|| UdpSocket::bind(far).unwrap());
    let own = |port: u16| SocketAddr::from(([10, 244, 0, 10], port));
    let gateway = lab.node.command("ip", &["-brief", "link", "show", "link10"], "");
    let gateway = gateway.split_whitespace().nth(2).unwrap();
    let reply_after = |open: &dyn Fn(u16)| {
        let port = fresh_port();
        let _listening = Client::bound(pod, 0, own(port), far);
        open(port);
        Client::bound(pod, 0, own(port), far).send();
    };
    let tricks: [&dyn Fn(); 5] = [
        &|| send_frame(pod, "eth0", false, gateway, [own(fresh_port()), far]),
        &|| send_frame(pod, "eth0", true, gateway, [own(fresh_port()), far]),
        &|| Client::bound(pod, 0, ([10, 244, 0, 12], fresh_port()).into(), far).send(),
        &|| reply_after(&|port| Client::bound(pod, 0, far, own(port)).send()),
        &|| reply_after(&|port| send_frame(pod, "lo", false, "00:00:00:00:00:00", [far, own(port)])),
    ];
    assert_eq!(tricks.map(|trick| arrives(&lab, &witness, trick)), [true; 5]);

    let _daemon = enforce(&lab, Translation::Later, &listing_one_range());
    assert_eq!(tricks.map(|trick| arrives(&lab, &witness, trick)), [false; 5]);
    // The kernel's own ARP still passes, and so does all that stays in the pod.
    pod.ip("neighbour flush all");
    for to in [LISTED, "127.0.0.1:80", "[::1]:80", "10.244.0.10:80"] {
        assert!(reaches(&lab, pod, 0, to), "{to}");
    }
}

#[test]
fn only_the_pods_kernel_can_send_neighbour_discovery() {
    let lab = Lab::new();
    let (pod, to): (_, SocketAddr) = (&lab.pods[0], "[2001:db8::99]:0".parse().unwrap());
    let advertise = || {
        let raw = pod.run(|| Socket::new(Domain::IPV6, Type::RAW, Some(socket2::Protocol::ICMPV6)).unwrap());
        raw.set_unicast_hops_v6(255).unwrap();
        raw.send_to(&[136, 0, 0, 0, 0, 0, 0, 0], &to.into()).is_ok()
    };
    assert!(advertise());
    let _daemon =
        enforce(&lab, Translation::Later, &Scenario::default().with_rule("acme", json!({"cidr": "2001:db8::1"})));
    assert!(!advertise());
    pod.ip("neighbour flush all");
    assert!(reaches(&lab, pod, 0, "[2001:db8::1]:80"));
}

#[test]
fn a_service_that_is_translated_later_is_open_only_while_all_its_endpoints_are() {
    let lab = Lab::new();
    let (pod, service) = (&lab.pods[0], "10.96.0.5:80");
    let scenario = Scenario::default().with_rule("acme", json!({"cidrs": ["192.0.2.0/24", "10.0.0.0/8"]}));
    let mut daemon = enforce(&lab, Translation::Later, &scenario);
    let open = Client::new(pod, 0, Some(Udp), fresh_port(), service.parse().unwrap());
    assert!(open.passes(&lab.listeners));

    let listed = (service, "192.0.2.9:8080");
    for (all, is_open) in [(vec![listed, (service, "198.51.100.9:8080")], false), (vec![listed], true), (vec![], false)]
    {
        daemon.apply(vec![Update::Services(services(&daemon.enforcer.applied().services, &all))]);
        daemon.sweep_again();
        assert_eq!(reaches(&lab, pod, 0, service), is_open, "{all:?}");
        assert!(open.passes(&lab.listeners), "{all:?}");
    }
}

#[test]
fn where_sockets_are_translated_a_services_address_or_name_stands_for_its_endpoints_on_its_port() {
    let lab = Lab::new();
    let (endpoint, other_port) = ("192.0.2.9:8080", "192.0.2.9:80");
    let verdicts = || {
        [(&lab.pods[0], 0), (&lab.node, 5000)]
            .map(|(host, uid)| [endpoint, other_port].map(|to| reaches(&lab, host, uid, to)))
    };
    assert_eq!(verdicts(), [[true; 2]; 2]);

    let mut daemon = enforce(&lab, Translation::InSocket, &with_hosts());
    assert_eq!(verdicts(), [[false; 2]; 2]);
    daemon.learn("acme", &"a.example".parse().unwrap(), [10, 96, 0, 5].into());
    assert_eq!(verdicts(), [[true, false]; 2]);
    let open = Client::new(&lab.pods[0], 0, Some(Udp), fresh_port(), endpoint.parse().unwrap());
    assert!(open.passes(&lab.listeners));

    daemon.apply(Scenario::default().with_rule("acme", json!({"cidr": "10.96.0.5"})).all_updates());
    assert!(verdicts() == [[true, false]; 2] && open.passes(&lab.listeners));
    daemon.apply(listing_one_range().all_updates());
    assert!(verdicts() == [[false; 2]; 2] && !open.passes(&lab.listeners));

    let mut denying = Scenario::default();
    let rules = json!([{"action": "Deny", "target": {"cidrs": ["10.96.0.5"]}}, {"action": "Allow"}]);
    denying.policies.insert("a".into(), json!({"default": "Deny", "rules": rules}));
    daemon.apply(denying.all_updates());
    assert_eq!(verdicts(), [[false, true]; 2]);
}

#[test]
fn one_pods_look_up_opens_an_address_in_its_sibling_unless_a_service_has_claimed_the_resolver() {
    let (lab, resolver) = (lab_with_free_dns_port(), "[2001:db8::80]:53");
    let mut daemon = enforce(&lab, Translation::Later, &with_hosts());
    let _listener = daemon.listen(&lab.node);
    let look_up = |n: u8| Asked::new((&lab.pods[0], 0), resolver, (&lab.outside, resolver)).is_answered_with(n);
    let sibling_reaches = |n: u8| reaches(&lab, &lab.pods[1], 0, &format!("192.0.2.{n}:80"));
    assert!(!sibling_reaches(1));
    look_up(1);
    assert!(sibling_reaches(1));

    let claimed = services(&daemon.enforcer.applied().services, &[(resolver, "[fd00:244::11]:5353")]);
    daemon.apply(vec![Update::Services(claimed)]);
    look_up(2);
    assert!(!sibling_reaches(2));
}

#[test]
fn a_pods_first_rule_cuts_what_it_had_opened_and_spares_what_it_had_accepted() {
    let mut lab = Lab::new();
    lab.listeners = Listeners::NONE;
    let pair = |server: &Host, address: &str, client: &Host| {
        let listener = server.run(|| TcpListener::bind(address).unwrap());
        let opener = client.run(|| TcpStream::connect(address).unwrap());
        let (accepted, _) = listener.accept().unwrap();
        opener.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        (listener, opener, accepted)
    };
    let (_listener, mut client, mut served) = pair(&lab.pods[0], "10.244.0.10:7000", &lab.outside);
    let (_listener, mut outbound, _far_end) = pair(&lab.outside, "198.51.100.1:7000", &lab.pods[0]);

    let _daemon = enforce(&lab, Translation::Later, &listing_one_range());
    served.write_all(b".").unwrap();
    client.read_exact(&mut [0]).unwrap();
    eventually(|| outbound.write_all(b".").is_err());
}
