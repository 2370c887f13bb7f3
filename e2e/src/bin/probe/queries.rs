//! DNS queries that go to one resolver, with no search path and no second try.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use anyhow::Result;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use postern_e2e::protocol::{ATTEMPT_TIMEOUT, Protocol, Reply};
use socket2::Socket;

use crate::client;

pub fn open(resolver: IpAddr) -> Result<Socket> {
    let socket = client::open(Protocol::Udp, SocketAddr::new(resolver, 53), ATTEMPT_TIMEOUT)?;
    socket.set_read_timeout(Some(ATTEMPT_TIMEOUT))?;
    Ok(socket)
}

pub fn question(name: &str) -> Result<Vec<u8>> {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(Query::query(Name::from_ascii(format!("{name}."))?, RecordType::A));
    Ok(message.to_vec()?)
}

/// `None` if no answer came.
pub fn ask(resolver: IpAddr, name: &str) -> Result<Option<Reply>> {
    let (socket, question, mut buffer) = (std::net::UdpSocket::from(open(resolver)?), question(name)?, [0; 4096]);
    let started = Instant::now();
    socket.send(&question)?;
    let length = match socket.recv(&mut buffer) {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionRefused) => return Ok(None),
        received => received?,
    };
    let elapsed = started.elapsed();
    let answers = Message::from_vec(&buffer[..length])?.answers;
    Ok(Some(Reply { addresses: answers.iter().filter_map(|record| record.data.ip_addr()).collect(), elapsed }))
}
