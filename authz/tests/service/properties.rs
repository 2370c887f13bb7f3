//! What holds for every input of each parser. The seed is fixed, so a failure repeats.

use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use postern_policy::federation::{Hop, Path, Proxies, Route, TokenKey};
use postern_policy::{CidrList, SecretKey};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::certificates::{PROXIES, expecting, forwarded, uri};
use crate::fixture::{INSTANCE, Running};

/// Runs `property` on `rounds` inputs. It says whether its input was of the kind that it is about, and a tenth must be.
#[track_caller]
fn for_all(rounds: usize, mut property: impl FnMut(&mut StdRng) -> bool) {
    let mut random = StdRng::seed_from_u64(0x5eed);
    let relevant = (0..rounds).filter(|_| property(&mut random)).count();
    assert!(relevant >= rounds / 10, "only {relevant} of {rounds} inputs were relevant");
}

fn jumble(random: &mut StdRng, pieces: &[&str], most: usize) -> String {
    (0..random.random_range(0..=most)).map(|_| *pieces.choose(random).unwrap()).collect()
}

/// ASCII text with one character replaced, added or dropped.
fn damage(random: &mut StdRng, text: &str) -> String {
    let start = random.random_range(0..text.len());
    let end = start + random.random_range(0..=1);
    let added = jumble(random, &["A", "z", "0", ".", "-", "=", "%", ",", ";", "\"", "\\", "é"], 1);
    format!("{}{added}{}", &text[..start], &text[end..])
}

#[test]
fn a_normal_path_is_what_a_server_that_decodes_first_would_serve_and_stays_as_it_is() {
    let pieces = ["/", "/", "/a", "/b", "/..", "/.", ".", "%2e", "%2F", "%61", "%", "%25", "é", "%C3%A9", ";", "?"];
    for_all(20_000, |random| {
        let target = format!("/{}", jumble(random, &pieces, 7));
        let Ok(path) = Path::normalise(&target) else { return false };
        let decoded = percent_decode_str(target.split('?').next().unwrap()).decode_utf8().unwrap();
        let mut served = Vec::new();
        for segment in decoded.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
            if segment == ".." { assert!(served.pop().is_some(), "{target}") } else { served.push(segment) }
        }
        assert_eq!(path.segments().collect::<Vec<_>>(), served, "{target}");
        assert_eq!(Path::normalise(&path.to_string()).as_ref(), Ok(&path), "{target}");
        true
    });
}

#[test]
fn a_route_that_is_accepted_matches_its_own_path_filled_in() {
    let pieces = ["/a", "/a", "/{id}", "/*", "/**", "/", "/{kind}", "{", "/..", "%"];
    for_all(5_000, |random| {
        let [before, between, after] = [(); 3].map(|()| jumble(random, &pieces, 1));
        let template = format!("{before}/{{namespace}}{between}/{{kind}}{after}");
        let Ok(route) = serde_json::from_value::<Route>(json!({"path": template})) else { return false };
        let filled = template.replace("{namespace}", "n").replace("{kind}", "k").replace("{id}", "i").replace('*', "x");
        let path = Path::normalise(&filled).unwrap();
        let access = route.access("GET", &path).map(|access| (access.namespace, access.kind, access.id));
        assert_eq!(access, Some(("n", "k", template.contains("{id}").then_some("i"))), "{template}");
        true
    });
}

#[test]
fn nothing_that_a_client_sends_before_the_proxys_entry_changes_its_address() {
    let trusted = CidrList::from(vec!["10.0.0.0/8".parse().unwrap()]);
    let proxies = Proxies { trusted: &trusted, hop: Hop::default() };
    for_all(10_000, |random| {
        let sent = jumble(random, &["10.0.0.1", "192.0.2.7", ",", " ", "[", "]", ":", "::1", "é", "unknown"], 8);
        let client: IpAddr =
            if random.random() { random.random::<[u8; 4]>().into() } else { random.random::<[u8; 16]>().into() };
        let spellings = [client.to_string(), std::net::SocketAddr::new(client, random.random()).to_string()];
        let seam = [",", ", ", "\n"].choose(random).unwrap();
        let header = format!("{sent}{seam}{}{}", spellings.choose(random).unwrap(), jumble(random, &[", 10.1.1.1"], 2));
        let resolved = proxies.client([10, 0, 0, 5].into(), header.split('\n').map(str::as_bytes));
        assert!(resolved == client || trusted.contains(client), "{header:?} gave {resolved}");
        resolved == client
    });
}

#[test]
fn only_the_very_token_under_the_very_key_verifies() {
    for_all(5_000, |random| {
        let [key, other] = [(); 2].map(|()| TokenKey(SecretKey::new(random.random())));
        let uid = format!("{:x}", random.random::<u128>());
        let token = key.token(&uid);
        assert_eq!((key.verify(token.reveal()), other.verify(token.reveal())), (Some(uid.as_str()), None));
        let damaged = damage(random, token.reveal());
        assert_eq!(key.verify(&damaged).is_some(), damaged == token.reveal(), "{damaged}");
        damaged != token.reveal()
    });
}

#[test]
fn a_damaged_certificate_of_another_instance_is_refused_and_breaks_nothing() {
    for proxy in PROXIES {
        let (service, ask) = expecting(json!({"from": proxy}));
        let (header, value) = forwarded(proxy, &[&uri("another")]);
        for_all(300, |random| {
            let reply = service.ask(&ask.clone().with(header, &damage(random, &value)));
            assert_eq!(reply.outcome(), "403 forbidden_instance");
            reply.message().contains("supplied nothing")
        });
    }
}

#[test]
fn nothing_that_a_client_sends_before_envoys_element_makes_it_another_instance() {
    let (service, ask) = expecting(json!({"from": "envoy"}));
    let claim = format!("URI={}", uri(INSTANCE));
    let own = [forwarded("envoy", &[&uri("another")]).1, forwarded("envoy", &[]).1, "Hash=00ff".into()];
    for_all(1_000, |random| {
        let sent = claim.clone() + &jumble(random, &[&claim, ";", ",", "\"", "\\", ";Subject=\"", "=", ";By=x"], 4);
        let header = format!("{sent},{}", own.choose(random).unwrap());
        let reply = service.ask(&ask.clone().with("x-forwarded-client-cert", &header));
        assert_eq!(reply.outcome(), "403 forbidden_instance", "{header}");
        reply.message().contains("supplied another")
    });
}

#[test]
fn a_host_is_never_allowed_if_the_standard_library_reads_it_as_a_denied_address() {
    let mut service = Running::start(json!({}));
    let rules = json!([{"action": "Deny", "target": {"cidrs": ["192.0.2.0/24"]}}]);
    service.policy("inside", json!({"default": "Allow", "rules": rules}));
    for_all(600, |random| {
        let spelling = ["192.0.2.7", "::ffff:192.0.2.7", "[::ffff:c000:207]"].choose(random).unwrap();
        let host = damage(random, spelling);
        let reply = service.check(json!({"host": host}));
        assert!(matches!(reply.status, 200 | 400), "{host}: {reply:?}");
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>().map(|address| address.to_canonical());
        let denied = matches!(address, Ok(IpAddr::V4(address)) if address.octets()[..3] == [192, 0, 2]);
        assert!(!denied || reply.json()["allowed"] != true, "{host}");
        denied
    });
}
