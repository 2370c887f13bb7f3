use std::process::{Command, Stdio};

use serde_json::Value;

use crate::network::{DATABASE, Network, wait_until};

/// Mbit/s up and down, from the laptop to an iperf3 server on the tenant's address.
fn measure(network: &Network, address: &str) -> [f64; 2] {
    ["", "--reverse"].map(|direction| {
        let mut server = Command::new("iperf3");
        let _server = network.gateway.start(server.args(["--server", "--port", "3306"]).stdout(Stdio::null()));
        wait_until("iperf3 listens", || !network.gateway.shell("ss -Hltn sport 3306").is_empty());
        let report =
            network.laptop.shell(&format!("iperf3 --json --time 5 --port 3306 --client {address} {direction}"));
        serde_json::from_str::<Value>(&report).unwrap()["end"]["sum_received"]["bits_per_second"].as_f64().unwrap()
            / 1e6
    })
}

#[test]
#[ignore = "a benchmark, for a release build on an idle machine"]
fn the_proxy_is_at_least_half_as_fast_as_wireguard_go() {
    let network = Network::new();
    let proxy = network.proxy("");
    let ours = measure(&network, "127.0.0.1");
    drop(proxy);

    let settings: Vec<_> = network.config.lines().filter(|line| !line.starts_with("Address")).collect();
    let routes = "ip address add fd00:6d16:ffff::1 dev wg0 nodad; ip route add fd00:6d16::/32 dev wg0";
    let _client = network.laptop.wireguard(&settings.join("\n"), routes);
    let theirs = measure(&network, DATABASE);

    for ((direction, ours), theirs) in ["up", "down"].into_iter().zip(ours).zip(theirs) {
        println!(
            "{direction}: postern proxy {ours:.0} Mbit/s, wireguard-go {theirs:.0} Mbit/s, ratio {:.2}",
            ours / theirs
        );
    }
    assert!(ours.into_iter().zip(theirs).all(|(ours, theirs)| ours >= theirs / 2.0));
}
