//! What needs a kernel other than the machine's. `scripts/guest-tests.sh` runs these in QEMU.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use postern_node::network::wireguard::Implementation;
use postern_node::network::{Network, TunnelKeys, Tunnels};
use postern_node::rules::applied::{LocalPeer, NodeState, TenantState, Update};
use postern_node::rules::nft::Nftables;
use postern_policy::SecretKey;
use postern_policy::gateway::GatewaySecret;
use postern_policy::private::AddressPlan;
use serde_json::{from_value, json};

use crate::failures::{connects, restricted};
use crate::lab::{Client, Daemon, Host, Lab, fresh_port, node_state};
use crate::scenario::Scenario;

fn gateway() -> Update {
    let mut node = NodeState { name: "gateway".into(), ..node_state() };
    node.cluster.private = Some(AddressPlan::new("dev"));
    let fabric = json!({
        "nodes": [{"name": "gateway", "index": 769, "addresses": ["172.30.0.2"]}],
        "podRanges": [], "vpnPort": 51820, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 51821,
    });
    node.fabric = from_value(fabric).unwrap();
    Update::Node(Arc::new(node))
}

/// Peer N has the private key of 32 times the byte N.
fn tenant_with_peers(numbers: &[u8], expires: Timestamp) -> Update {
    let peer = |&number: &u8| LocalPeer {
        name: number.to_string(),
        expires: Some(expires),
        key: SecretKey::new([number; 32]).public_key(),
        addresses: [AddressPlan::new("dev").peer_address(number.into()), [10, 250, 0, number].into()],
    };
    let tenant = TenantState {
        address: "fd00:6d16:301::1388".parse().ok(),
        peers: numbers.iter().map(peer).collect(),
        exposed: from_value(json!([{"name": "web", "address": "10.96.0.6", "protocol": "TCP", "port": 443}])).unwrap(),
        ..Scenario::default().tenant_state("acme")
    };
    Update::Tenant("acme".into(), Some(Arc::new(tenant)))
}

#[test]
#[ignore = "needs a kernel with WireGuard and dummy devices"]
fn with_wireguard_a_new_daemon_adopts_the_device_and_its_sessions() {
    let (lab, secret) = (Lab::new(), GatewaySecret(SecretKey::new([9; 32])));
    let (key_file, state) = (tempfile::NamedTempFile::new().unwrap(), tempfile::tempdir().unwrap());
    std::fs::write(&key_file, secret.0.reveal()).unwrap();
    let run_a_daemon = |peers: &[u8], expires: Timestamp| {
        let keys = TunnelKeys { file: Some(key_file.path().into()), implementation: Implementation::Auto };
        let tunnels = Tunnels::new(keys).remembering_in(["peers", "bridges"].map(|name| state.path().join(name)));
        let (mut daemon, mut network) =
            (Daemon::start(&lab.node, true), lab.node.run(|| Network::open(tunnels).unwrap()));
        daemon.apply(vec![gateway(), tenant_with_peers(peers, expires)]);
        lab.node.run(|| network.sync(daemon.enforcer.applied(), true)).into_values().for_each(Result::unwrap);
        assert_eq!(network.tunnels.implementation(), Some("kernel"));
        network.tunnels.handshakes().count()
    };
    let later = Timestamp::now() + SignedDuration::from_hours(1);
    assert_eq!(run_a_daemon(&[1], later), 0);
    let tenant0 = lab.node.command("ip", &["-details", "address", "show", "tenant0"], "");
    assert!(tenant0.contains(" dummy ") && tenant0.contains("fd00:6d16:301::1388/128"), "{tenant0}");

    let laptop = SecretKey::new([1; 32]);
    let configuration = format!(
        "[Interface]\nPrivateKey={}\n[Peer]\nPublicKey={}\nPresharedKey={}\nEndpoint=172.30.0.2:51820\nAllowedIPs=10.96.0.0/16\n",
        laptop.reveal(),
        secret.vpn_key().public_key(),
        secret.preshared_key(&laptop.public_key()).reveal(),
    );
    lab.outside.ip("link add wg0 type wireguard\naddress add 10.250.0.1/32 dev wg0\nlink set wg0 up\nroute add 10.96.0.0/16 dev wg0");
    lab.outside.command("wg", &["setconf", "wg0", "/proc/self/fd/0"], &configuration);
    let reaches = |to: &str| {
        Client::new(&lab.outside, 0, Some(postern_policy::Protocol::Tcp), fresh_port(), to.parse().unwrap())
            .passes(&lab.listeners)
    };
    assert!(reaches("10.96.0.6:443") && !reaches("10.96.0.5:80"));

    // The key, the preshared key, the learnt endpoint, the ranges and the time of the handshake.
    let sessions = || {
        let dump = lab.node.command("wg", &["show", "wg0", "dump"], "");
        Vec::from_iter(dump.lines().skip(1).map(|peer| Vec::from_iter(peer.split('\t').take(5)).join(" ")))
    };
    let before = sessions();
    assert!(before[0].contains(" 172.30.0.1:"));
    assert_eq!(run_a_daemon(&[1, 2], later), 1);
    assert!(reaches("10.96.0.6:443"));
    assert_eq!((sessions().len(), &sessions()[0]), (2, &before[0]));

    lab.node.command("wg", &["set", "wg0", "peer", &laptop.public_key().to_string(), "remove"], "");
    assert_eq!(sessions().len(), 1);
    run_a_daemon(&[1, 2], later);
    assert!(reaches("10.96.0.6:443"), "a peer that someone has deleted is not called back");

    // No daemon is running when this expiry is checked, and the device still has the peer.
    run_a_daemon(&[1, 2], Timestamp::now());
    assert!(!reaches("10.96.0.6:443"));

    run_a_daemon(&[2], later);
    assert!(sessions().len() == 1 && !sessions()[0].contains(&laptop.public_key().to_string()));
}

#[test]
#[ignore = "needs a kernel older than 6.9"]
fn without_locks_a_flush_is_noticed_and_repaired() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    let kernel = daemon.enforcer.kernel_and_state().0;
    assert!(!kernel.locks());
    let mut monitor = lab.node.run(|| kernel.monitor().unwrap());
    let everything = || {
        let policy = json!({"default": "Allow", "rules": [{"action": "Deny", "target": {"hosts": ["*"], "cidrs": ["192.0.2.9"]}}]});
        [restricted().with_policy(policy).all_updates(), vec![gateway()]].concat()
    };
    let verdicts = || ["192.0.2.1:80", "192.0.2.9:80", "198.51.100.1:80"].map(|to| connects(&lab, 5000, to));
    daemon.apply(everything());
    assert_eq!((verdicts(), monitor.saw_tampering().unwrap()), ([true, false, false], false));

    lab.node.nft("flush ruleset");
    assert_eq!((verdicts(), monitor.saw_tampering().unwrap()), ([true; 3], true));
    daemon.enforcer.force_resync();
    daemon.apply(everything());
    assert_eq!(verdicts(), [true, false, false]);

    daemon.apply(vec![Scenario::default().tenant_update("acme"), Scenario::default().policy_update("policy-0")]);
    assert_eq!(verdicts(), [true; 3]);
}

#[test]
#[ignore = "needs a kernel that cannot load nft_limit"]
fn without_limit_that_option_alone_is_named_and_the_trials_leave_nothing() {
    let host = Host::new();
    let missing = host.run(|| Nftables::open(true).unwrap().missing_options());
    assert_eq!(missing, ["CONFIG_NFT_LIMIT"]);
    assert_eq!(host.nft("list tables"), "");
}
