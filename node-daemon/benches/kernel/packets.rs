//! The time to send and receive one datagram of an established flow.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::unistd::{Uid, setfsuid};

use crate::host::Host;

#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// To a host with no rules, over a veth pair.
    Leaving,
    /// It passes the rules twice, on its way out and on its way in.
    Loopback,
}

const ROUNDS: usize = 101;
const ROUND: Duration = Duration::from_millis(5);

/// The median of many short rounds. The hosts take turns, so that they share whatever else the machine does.
pub fn nanoseconds_per_packet<const N: usize>(hosts: [&Host; N], uid: u32, path: Path) -> [f64; N] {
    let flows = hosts.map(|host| open_flow(host, uid, path));
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        flows.iter().zip(&mut samples).for_each(|((client, server), samples)| samples.push(round(client, server)));
    }
    samples.map(|mut samples| *samples.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1)
}

/// The server's socket keeps its namespace alive.
fn open_flow(host: &Host, uid: u32, path: Path) -> (UdpSocket, UdpSocket) {
    let server = if path == Path::Leaving {
        let outside = Host::new();
        host.attach(&outside, 2);
        host.ip("address add 192.0.2.1/24 dev link2");
        outside.ip("address add 192.0.2.2/24 dev eth0");
        outside.run(|| UdpSocket::bind("192.0.2.2:7000").unwrap())
    } else {
        host.run(|| UdpSocket::bind("127.0.0.1:7000").unwrap())
    };
    server.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let client = host.run(|| {
        setfsuid(Uid::from_raw(uid));
        UdpSocket::bind("0.0.0.0:0").unwrap()
    });
    client.connect(server.local_addr().unwrap()).unwrap();
    round(&client, &server);
    server.send_to(&[0], client.local_addr().unwrap()).unwrap();
    (client, server)
}

fn round(client: &UdpSocket, server: &UdpSocket) -> f64 {
    let (started, mut packets) = (Instant::now(), 0);
    while started.elapsed() < ROUND {
        client.send(&[0; 64]).unwrap();
        server.recv(&mut [0; 64]).unwrap();
        packets += 1;
    }
    started.elapsed().as_nanos() as f64 / f64::from(packets)
}
