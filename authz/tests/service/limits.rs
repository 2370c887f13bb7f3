//! What one client may cost.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use postern_authz::{Limits, TlsFiles};
use serde_json::json;

use crate::client::{Ask, Reply};
use crate::eventually;
use crate::fixture::{LIMITS, Running};

pub const IMPATIENT: Limits = Limits { client_timeout: Duration::from_secs(1), ..LIMITS };

fn impatient() -> Running {
    Running::start_with(json!({}), &TlsFiles::default(), IMPATIENT)
}

fn health() -> Ask {
    Ask::new("GET", "/healthz")
}

#[test]
fn a_head_that_is_too_long_or_has_too_many_lines_is_refused() {
    let service = Running::start(json!({}));
    let long = |bytes| service.outcome(&health().with("x-filler", &"a".repeat(bytes)));
    assert_eq!([long(60_000), long(66_000)], ["200", "431"]);
    let many = |lines| service.outcome(&(0..lines).fold(health(), |ask, _| ask.also("x-filler", "a")));
    assert_eq!([many(190), many(210)], ["200", "431"]);
    eventually(|| service.metric(r#"dropped_connections_total{cause="too_large"}"#) == 2);
}

#[test]
fn a_body_that_is_too_long_is_refused() {
    let service = Running::start(json!({}));
    let long = |bytes| service.check(json!({"identity": {"id": "a".repeat(bytes)}})).outcome();
    assert_eq!([long(16_000), long(17_000)], ["200", "413 too_large"]);
}

#[test]
fn a_client_that_drips_its_head_is_dropped() {
    let service = impatient();
    let mut stream = service.connect();
    stream.write_all(b"GET /healthz HTTP/1.1\r\nx-filler: ").unwrap();
    eventually(|| stream.write_all(b"a").is_err());
    assert_eq!(service.metric(r#"dropped_connections_total{cause="timeout"}"#), 1);
}

#[test]
fn a_body_that_never_arrives_is_given_up() {
    let reply = impatient().ask(&Ask::new("POST", "/v1/forwarding/check").with("content-length", "10"));
    assert_eq!(reply.outcome(), "408 timeout");
}

#[test]
fn a_client_that_never_reads_its_answers_is_dropped() {
    let service = impatient();
    let mut stream = service.connect();
    stream.set_write_timeout(Some(Duration::from_secs(20))).unwrap();
    let requests = "GET /healthz HTTP/1.1\r\nhost: authz\r\n\r\n".repeat(1000);
    let error = (0..2000).find_map(|_| stream.write_all(requests.as_bytes()).err()).unwrap();
    assert!(matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe), "{error}");
    eventually(|| service.metric("connections") == 0);
}

#[test]
fn a_connection_beyond_the_limit_waits_until_an_idle_one_is_dropped() {
    let service = Running::start_with(json!({}), &TlsFiles::default(), Limits { max_connections: 1, ..IMPATIENT });
    let mut idle = service.connect();
    assert_eq!(service.outcome(&health()), "200");
    assert_eq!(service.metric(r#"dropped_connections_total{cause="timeout"}"#), 1);
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_stopping_server_answers_the_request_that_has_begun_and_takes_no_other() {
    let mut service = Running::start(json!({}));
    let question = json!({"identity": {"id": "a"}, "transport": "Tls", "host": "b", "port": 1}).to_string();
    let ask = Ask::new("POST", "/v1/forwarding/check").with("content-length", &question.len().to_string());
    let mut stream = service.connect();
    stream.write_all(ask.with("expect", "100-continue").text().as_bytes()).unwrap();
    stream.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();

    service.stop.take();
    eventually(|| TcpStream::connect(service.address).is_err());
    stream.write_all(question.as_bytes()).unwrap();
    assert_eq!(Reply::read(stream).unwrap().json()["allowed"], true);
}
