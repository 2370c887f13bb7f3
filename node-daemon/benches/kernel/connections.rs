//! How many TCP connections a second a pod opens, through its node, to a host outside.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use socket2::SockRef;

use crate::host::Host;
use crate::rulesets::{POD_LINK, UPLINK};

/// Few enough that no port comes round again while its last connection is still tracked.
const CONNECTIONS_A_ROUND: u32 = 100;

/// The median of many short rounds. The nodes take turns, so that they share whatever else the machine does.
pub fn per_second<const N: usize>(nodes: [&Host; N], rounds: usize, pause: Duration) -> [f64; N] {
    let ends = nodes.map(attach);
    let mut samples = [(); N].map(|()| Vec::new());
    for _ in 0..rounds {
        std::thread::sleep(pause);
        for ((pod, server), samples) in ends.iter().zip(&mut samples) {
            samples.push(pod.run(|| round(server)));
        }
    }
    samples.map(|mut samples| *samples.select_nth_unstable_by(rounds / 2, f64::total_cmp).1)
}

/// Gives a node its pod, and a server outside, whose socket keeps its namespace alive.
fn attach(node: &Host) -> (Host, TcpListener) {
    let (pod, outside) = (Host::new(), Host::new());
    node.sysctl("ipv4/ip_forward", "1");
    node.attach(&outside, UPLINK);
    node.attach(&pod, POD_LINK);
    node.ip(&format!("address add 192.0.2.1/24 dev link{UPLINK}\naddress add 10.244.0.1/24 dev link{POD_LINK}"));
    outside.ip("address add 192.0.2.2/24 dev eth0\nroute add default via 192.0.2.1");
    pod.ip("address add 10.244.0.10/24 dev eth0\nroute add default via 10.244.0.1");
    (pod, outside.run(|| TcpListener::bind("192.0.2.2:7000").unwrap()))
}

/// Each connection is opened, accepted and reset.
fn round(server: &TcpListener) -> f64 {
    let (address, started) = (server.local_addr().unwrap(), Instant::now());
    for _ in 0..CONNECTIONS_A_ROUND {
        let client = TcpStream::connect(address).unwrap();
        let (mut accepted, _) = server.accept().unwrap();
        SockRef::from(&client).set_linger(Some(Duration::ZERO)).unwrap();
        drop(client);
        accepted.read(&mut [0]).unwrap_err();
    }
    f64::from(CONNECTIONS_A_ROUND) / started.elapsed().as_secs_f64()
}
