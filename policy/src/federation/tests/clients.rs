use std::collections::HashMap;

use super::*;
use crate::SecretKey;

const PROXY: Option<&str> = Some("10.0.0.5");
const PROXIES: &[&str] = &["10.0.0.0/8", "fd00::/8"];

fn resolve(hop: Hop, peer: Option<&str>, lines: &[&str], trusted: &[&str]) -> Option<String> {
    let settings = Settings { trusted_proxies: cidrs(trusted), forwarded_for: hop, ..Settings::default() };
    let key = TokenKey(SecretKey::new([0; 32]));
    let gate = Gate { settings: &settings, key: &key, grants: &HashMap::new(), bridges: &Bridges::default() };
    let lines: Vec<_> = lines.iter().map(|line| line.as_bytes()).collect();
    let request = Request { peer: peer.map(|it| it.parse().unwrap()), forwarded_for: &lines, ..Request::default() };
    gate.client(&request).map(|client| client.to_string())
}

/// The client, which must be the same whichever hop counts.
fn client(peer: Option<&str>, lines: &[&str], trusted: &[&str]) -> Option<String> {
    let client = resolve(Hop::default(), peer, lines, trusted);
    assert_eq!(client, resolve(Hop::Leftmost, peer, lines, trusted), "{lines:?}");
    client
}

#[test]
fn the_socket_peer_is_the_client_unless_it_is_a_trusted_proxy() {
    let peer = Some("203.0.113.9");
    assert_eq!(client(peer, &[], &[]).as_deref(), peer);
    assert_eq!(client(peer, &["1.2.3.4"], PROXIES).as_deref(), peer);
    assert_eq!(client(PROXY, &["1.2.3.4"], &[]).as_deref(), PROXY);
    assert_eq!(client(PROXY, &["1.2.3.4"], PROXIES).as_deref(), Some("1.2.3.4"));
}

#[test]
fn a_trusted_proxy_is_the_client_if_its_header_is_malformed_empty_or_missing() {
    for lines in [&["not-an-ip"][..], &[""], &[], &["010.2.3.4"], &["[1.2.3.4]"], &["1.2.3.4:port"]] {
        assert_eq!(client(PROXY, lines, PROXIES).as_deref(), PROXY, "{lines:?}");
    }
}

#[test]
fn the_setting_says_which_of_several_hops_counts() {
    for lines in [&["1.2.3.4, 5.6.7.8"][..], &["1.2.3.4", "5.6.7.8"], &["1.2.3.4,5.6.7.8", "10.1.1.1"]] {
        assert_eq!(resolve(Hop::Leftmost, PROXY, lines, PROXIES).as_deref(), Some("1.2.3.4"));
        assert_eq!(resolve(Hop::default(), PROXY, lines, PROXIES).as_deref(), Some("5.6.7.8"));
    }
}

#[test]
fn rubbish_before_the_hop_that_counts_does_not_make_a_client_the_proxy() {
    assert_eq!(resolve(Hop::default(), PROXY, &["rubbish, 5.6.7.8"], PROXIES).as_deref(), Some("5.6.7.8"));
    assert_eq!(resolve(Hop::default(), PROXY, &["1.2.3.4, rubbish"], PROXIES).as_deref(), PROXY);
}

#[test]
fn without_a_socket_peer_there_is_no_client() {
    assert_eq!(client(None, &[], &[]), None);
    assert_eq!(client(None, &["1.2.3.4"], &[]), None);
}

#[test]
fn an_address_is_read_in_either_family_with_spaces_a_port_or_brackets() {
    for (peer, line, expected) in [
        ("10.0.0.5", "  1.2.3.4", "1.2.3.4"),
        ("fd00::1", "2001:db8::7", "2001:db8::7"),
        ("10.0.0.5", "2001:db8::7", "2001:db8::7"),
        ("10.0.0.5", "1.2.3.4:5678", "1.2.3.4"),
        ("10.0.0.5", "[2001:db8::7]", "2001:db8::7"),
        ("10.0.0.5", "[2001:DB8::7]:443", "2001:db8::7"),
        ("::ffff:10.0.0.5", "::ffff:1.2.3.4", "1.2.3.4"),
        ("::ffff:192.0.2.1", "1.2.3.4", "192.0.2.1"),
    ] {
        assert_eq!(client(Some(peer), &[line], PROXIES).as_deref(), Some(expected), "{line}");
    }
}
