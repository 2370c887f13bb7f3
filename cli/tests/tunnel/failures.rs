use std::io::ErrorKind;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use crate::network::{DATABASE, Network, wait_until};
use crate::user::User;
use crate::{MYSQL, WEB, assert_echoes, read_all};

const OTHER_KEY: &str = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=";

#[test]
fn a_failed_handshake_says_what_to_check_and_shows_no_key() {
    let network = Network::new();
    let connected = User::new(&network.laptop, &network.config).run("tunnel --once").unwrap();
    assert!(connected.starts_with("acme: connected to 192.0.2.1:51820 as fd00:6d16:ffff::1 and 10.250.0.1\n"));

    let value =
        |key: &str| network.config.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = ")).unwrap();
    for (key, wrong, advice) in [
        ("PrivateKey", OTHER_KEY, "the peer still exists"),
        ("Endpoint", "192.0.2.1:9", "lets UDP out"),
        ("PresharedKey", OTHER_KEY, "another PresharedKey"),
        ("Endpoint", "198.51.100.1:51820", "has a route there"),
    ] {
        let user = User::new(&network.laptop, &network.config.replace(value(key), wrong));
        let error = user.run("proxy --timeout 2s").unwrap_err();
        assert!(error.contains("no handshake with the gateway") && error.contains(advice), "{key}: {error}");
        assert!([OTHER_KEY, value("PrivateKey"), value("PresharedKey")].iter().all(|secret| !error.contains(secret)));
    }
}

#[test]
fn a_taken_port_names_the_flag_that_chooses_another() {
    let network = Network::new();
    network.echo(DATABASE, 3306);
    let _local_database = network.laptop.within(|| TcpListener::bind(("127.0.0.1", MYSQL)).unwrap());
    let user = User::new(&network.laptop, &network.config);
    let error = user.run("proxy").unwrap_err();
    assert!(error.contains("127.0.0.1:3306: the port is taken") && error.contains("--mysql-port"), "{error}");
    let _proxy = user.proxy("-mysql-port 3307");
    assert_echoes(&network.connect(3307), 1000);
}

#[test]
fn a_second_tunnel_with_the_same_key_is_refused() {
    let network = Network::new();
    let user = User::new(&network.laptop, &network.config);
    let _first = user.start("tunnel");
    assert!(user.run("proxy").unwrap_err().contains("is using acme"));
}

#[test]
fn a_refusal_by_reset_or_by_icmp_reaches_the_client_at_once() {
    let network = Network::new();
    let proxy = network.proxy("");
    let is_refused = |port| {
        let started = Instant::now();
        assert_eq!(read_all(&network.connect(port)).unwrap_err().kind(), ErrorKind::ConnectionReset);
        assert!(started.elapsed() < Duration::from_secs(10));
    };
    is_refused(MYSQL);
    network.gateway.shell(
        "nft 'table inet deny { chain in { type filter hook input priority 0; iifname wg0 reject with icmpx admin-prohibited; }; }'",
    );
    is_refused(MYSQL);
    is_refused(WEB);
    wait_until("all three are logged", || proxy.errors().matches("refused: check that").count() == 3);
}

#[test]
fn the_proxy_carries_on_when_the_gateway_restarts_and_when_the_laptop_roams() {
    let mut network = Network::new();
    network.echo(DATABASE, 3306);
    let _proxy = network.proxy("");
    assert_echoes(&network.connect(MYSQL), 1000);

    network.restart_gateway();
    assert_echoes(&network.connect(MYSQL), 1000);

    let open = network.connect(MYSQL);
    network.laptop.shell("ip address del 192.0.2.2/24 dev eth0; ip address add 192.0.2.3/24 dev eth0");
    assert_echoes(&open, 1000);
}
