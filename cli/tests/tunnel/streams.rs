use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::network::{DATABASE, DEADLINE, Network, SERVICE, wait_until};
use crate::user::User;
use crate::{MIB, MYSQL, WEB, assert_echoes, noise, read_all, send_and_close};

#[test]
fn each_service_is_served_on_loopback_in_either_family() {
    let network = Network::new();
    network.echo(DATABASE, 3306);
    network.echo(SERVICE, 80);
    let proxy = network.proxy("");
    assert!(proxy.banner.contains("web      127.0.0.1:8080  10.96.0.20:80"), "{}", proxy.banner);
    for port in [MYSQL, WEB] {
        assert_echoes(&network.connect(port), MIB);
        let from_afar = network.gateway.within(|| TcpStream::connect(("192.0.2.2", port)));
        assert_eq!(from_afar.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    assert_eq!(proxy.errors(), "");
}

#[test]
fn a_target_is_reached_through_a_gateway_on_ipv6_with_single_dash_flags() {
    let network = Network::new();
    network.echo(DATABASE, 5432);
    let config = network.config.replace("192.0.2.1:", "[2001:db8::1]:");
    let _proxy =
        User::new(&network.laptop, &config).proxy(&format!("-profile acme -target [{DATABASE}]:5432 -port=15432"));
    assert_echoes(&network.connect(15432), 1000);
}

#[test]
fn a_hundred_megabytes_arrive_whole_over_a_1400_byte_underlay() {
    let network = Network::new();
    for host in [&network.laptop, &network.gateway] {
        host.shell("ip link set eth0 mtu 1400");
    }
    network.echo(DATABASE, 3306);
    let _proxy = network.proxy("");
    assert_echoes(&network.connect(MYSQL), 100_000_000);
}

#[test]
fn a_stream_arrives_whole_when_one_datagram_in_fifty_is_lost() {
    let network = Network::new();
    network.echo(DATABASE, 3306);
    let _proxy = network.proxy("");
    network.gateway.shell(
        "nft 'table inet loss {
            chain in { type filter hook input priority 0; udp dport 51820 numgen random mod 50 0 counter drop; }
            chain out { type filter hook output priority 0; udp sport 51820 numgen random mod 50 0 counter drop; }
        }'",
    );
    assert_echoes(&network.connect(MYSQL), MIB);
    assert!(!network.gateway.shell("nft list ruleset").contains("packets 0 "));
}

#[test]
fn either_side_may_close_its_half_and_go_on_reading() {
    let network = Network::new();
    let listener = network.listen(DATABASE, 3306);
    let proxy = network.proxy("");
    let (first_client, first_server) = network.pair(&listener);
    let (second_client, second_server) = network.pair(&listener);
    for (asking, answering) in [(first_client, first_server), (second_server, second_client)] {
        send_and_close(&asking, b"question");
        assert_eq!(read_all(&answering).unwrap(), b"question");
        let answer = noise(4 * MIB);
        thread::scope(|scope| {
            scope.spawn(|| send_and_close(&answering, &answer));
            assert!(read_all(&asking).unwrap() == answer);
        });
    }
    assert_eq!(proxy.errors(), "");
}

/// Writes until nothing more is taken for a second, and returns how much was.
fn fill(mut stream: &TcpStream) -> usize {
    stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let mut written = 0;
    while let Ok(count) = stream.write(&[7; 65536]) {
        written += count;
        assert!(written < 128 * MIB, "the writer is never held back");
    }
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    written
}

#[test]
fn a_reader_that_stalls_holds_back_its_writer_and_nobody_else() {
    let network = Network::new();
    let listener = network.listen(DATABASE, 3306);
    network.echo(SERVICE, 80);
    let _proxy = network.proxy("");
    let (client, server) = network.pair(&listener);
    let written = [fill(&client), fill(&server)];
    assert_echoes(&network.connect(WEB), MIB);
    for ((writer, reader), written) in [(&client, &server), (&server, &client)].into_iter().zip(written) {
        writer.shutdown(Shutdown::Write).unwrap();
        assert_eq!(read_all(reader).unwrap().len(), written);
    }
}

#[test]
fn a_client_that_reads_long_after_both_halves_have_closed_loses_nothing() {
    let network = Network::new();
    // Small buffers on loopback leave most of the answer in the proxy.
    network.laptop.shell("sysctl -w net.ipv4.tcp_rmem='4096 16384 16384' net.ipv4.tcp_wmem='4096 16384 16384'");
    let listener = network.listen(DATABASE, 3306);
    let _proxy = network.proxy("");
    let (client, server) = network.pair(&listener);
    send_and_close(&client, b"");
    assert_eq!(read_all(&server).unwrap(), b"");
    let answer = noise(MIB / 2);
    (&server).write_all(&answer).unwrap();
    let unacknowledged = "ss -Htn state close-wait | awk '{ print $2 }'";
    wait_until("the proxy has the answer", || network.gateway.shell(unacknowledged) == "0");

    // The acknowledgement of the server's FIN is lost, so the proxy has to repeat it.
    let loss = "add table inet loss; add chain inet loss input { type filter hook input priority 0; }";
    network.gateway.shell(&format!("nft '{loss}; add rule inet loss input tcp dport 3306 counter drop'"));
    server.shutdown(Shutdown::Write).unwrap();
    wait_until("it is lost", || !network.gateway.shell("nft list table inet loss").contains("packets 0 "));
    network.gateway.shell("nft delete table inet loss");
    wait_until("the server has closed", || network.gateway.shell("ss -Htn state last-ack").is_empty());

    // Filling another connection both ways takes longer than smoltcp's TIME-WAIT.
    let (other_client, other_server) = network.pair(&listener);
    for stream in [&other_client, &other_server, &other_client] {
        fill(stream);
    }
    assert!(read_all(&client).unwrap() == answer);
}

#[test]
fn three_hundred_connections_at_once_each_get_their_own_bytes_and_leave_nothing_open() {
    let network = Network::new();
    network.echo(DATABASE, 3306);
    let proxy = network.proxy("");
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", proxy.process.0.id())).unwrap().count();
    let before = descriptors();
    let streams: Vec<_> = (0..300).map(|_| network.connect(MYSQL)).collect();
    thread::scope(|scope| {
        for stream in &streams {
            scope.spawn(|| assert_echoes(stream, 50_000));
        }
    });
    wait_until("the proxy has closed them", || descriptors() == before);
    assert_eq!(proxy.errors(), "");
}

#[test]
fn a_reset_reaches_the_other_side_as_a_reset_and_not_as_an_end() {
    let network = Network::new();
    let listener = network.listen(DATABASE, 3306);
    let _proxy = network.proxy("");
    let (first_client, first_server) = network.pair(&listener);
    let (second_client, second_server) = network.pair(&listener);
    for (leaving, mut staying) in [(first_client, first_server), (second_server, second_client)] {
        // Closing with unread data resets.
        staying.write_all(b"unread").unwrap();
        leaving.peek(&mut [0]).unwrap();
        drop(leaving);
        assert_eq!(read_all(&staying).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn ctrl_c_resets_open_connections_and_exits_cleanly() {
    let network = Network::new();
    let listener = network.listen(DATABASE, 3306);
    let mut proxy = network.proxy("");
    let (_client, mut server) = network.pair(&listener);
    kill(Pid::from_raw(proxy.process.0.id().cast_signed()), Signal::SIGINT).unwrap();
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert!(proxy.process.0.wait().unwrap().success());
}
