//! HTTP written by hand, so that a test can send what no library would.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::fixture::Running;

pub const SKILL_X: &str = "/api/acme/skill/skill-x";

#[derive(Clone)]
pub struct Ask {
    line: String,
    headers: Vec<(String, String)>,
    body: String,
    source: IpAddr,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Ask {
    pub fn new(method: &str, path: &str) -> Self {
        Self { line: format!("{method} {path}"), headers: vec![], body: String::new(), source: [127, 0, 0, 1].into() }
    }

    /// What a proxy asks about a client that reads `skill-x`.
    pub fn forwarded(token: &str) -> Self {
        Self::new("GET", "/v1/federation").with("authorization", &format!("Bearer {token}")).about("GET", SKILL_X)
    }

    pub fn about(self, method: &str, target: &str) -> Self {
        self.with("x-forwarded-method", method).with("x-forwarded-uri", target)
    }

    pub fn with(self, name: &str, value: &str) -> Self {
        self.without(name).also(name, value)
    }

    pub fn also(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(own, _)| own != name);
        self
    }

    pub fn body(self, body: &str) -> Self {
        Self { body: body.into(), ..self }.with("content-length", &body.len().to_string())
    }

    /// Sends from `127.0.0.{host}`.
    pub fn from(self, host: u8) -> Self {
        Self { source: [127, 0, 0, host].into(), ..self }
    }

    pub fn text(&self) -> String {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{} HTTP/1.1\r\nhost: authz\r\nconnection: close\r\n{headers}\r\n{}", self.line, self.body)
    }

    pub fn over(&self, mut stream: impl Read + Write) -> io::Result<Reply> {
        stream.write_all(self.text().as_bytes())?;
        Reply::read(stream)
    }
}

impl Reply {
    /// A server that closes with input unread resets the connection, so an error after the answer is no failure.
    pub fn read(mut stream: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::new();
        let ended = stream.read_to_end(&mut bytes);
        let text = String::from_utf8(bytes).unwrap();
        let Some((head, body)) = text.split_once("\r\n\r\n") else {
            return Err(ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()));
        };
        Ok(Self { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    pub fn message(&self) -> String {
        self.json()["error"]["message"].as_str().unwrap().into()
    }

    /// `200`, or the status and the code, which must be the same in the body and in the header.
    pub fn outcome(&self) -> String {
        let Some(code) = self.header("x-postern-error") else { return self.status.to_string() };
        assert_eq!(self.json()["error"]["code"], code);
        format!("{} {code}", self.status)
    }
}

impl Running {
    pub fn connect(&self) -> TcpStream {
        self.connect_from([127, 0, 0, 1].into())
    }

    fn connect_from(&self, source: IpAddr) -> TcpStream {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source, 0).into()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket.connect(&self.address.into()).unwrap();
        socket.into()
    }

    pub fn ask(&self, ask: &Ask) -> Reply {
        ask.over(self.connect_from(ask.source)).unwrap()
    }

    pub fn outcome(&self, ask: &Ask) -> String {
        self.ask(ask).outcome()
    }
}
