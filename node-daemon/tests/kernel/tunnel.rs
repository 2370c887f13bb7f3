//! A userspace tunnel that is said to be up must be listening.

use std::net::UdpSocket;

use postern_node::network::links::Links;
use postern_node::network::wireguard::{Implementation, Tunnel, Wanted};
use postern_policy::SecretKey;

use crate::lab::Lab;

const PORT: u16 = 51820;

fn sync(tunnel: &mut Tunnel) -> anyhow::Result<u32> {
    let wanted =
        Wanted { key: SecretKey::new([7; 32]), port: PORT, mtu: 1420, peers: Default::default(), preshared: None };
    tunnel.sync(&mut Links::open().unwrap(), wanted, false)
}

fn take_the_port() -> std::io::Result<UdpSocket> {
    UdpSocket::bind(("0.0.0.0", PORT))
}

#[test]
fn a_tunnel_whose_port_was_taken_listens_once_it_is_free() {
    Lab::new().node.run(|| {
        let (mut tunnel, squatter) = (Tunnel::new("wg0", Implementation::Userspace), take_the_port().unwrap());
        assert!(sync(&mut tunnel).is_err() && sync(&mut tunnel).is_err());
        drop(squatter);
        sync(&mut tunnel).unwrap();
        assert!(take_the_port().is_err(), "it does not listen");
    });
}

#[test]
fn a_deleted_tunnel_is_replaced_at_once_however_busy_the_daemon_is() {
    let lab = Lab::new();
    lab.node.run(|| {
        let never_polled = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _context = never_polled.enter();
        let mut tunnel = Tunnel::new("wg0", Implementation::Userspace);
        for _ in 0..20 {
            sync(&mut tunnel).unwrap();
            assert!(take_the_port().is_err(), "it does not listen");
            lab.node.ip("link del wg0");
        }
    });
}
