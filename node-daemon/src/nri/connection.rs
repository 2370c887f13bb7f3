//! NRI's socket, which carries two ttrpc connections in chunks: one for the runtime's requests, and one for the plugin's.
//!
//! The crate `ttrpc` serves only a socket of its own, so the two small headers are written here.

use std::io::{self, ErrorKind};

use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::messages::{Request, Response};

/// The runtime calls the plugin on the first, and the plugin calls the runtime on the second.
const CONNECTIONS: [u32; 2] = [1, 2];
const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
/// A message's length, the number of its call, its type and its flags.
const HEADER_BYTES: usize = 10;
/// ttrpc's own limit.
const MAX_MESSAGE_BYTES: usize = 4 << 20;

pub enum Incoming {
    /// With the number of its call.
    Request(u32, Request),
    Response(Response),
}

pub struct Connection<S> {
    stream: S,
    /// For each of the [`CONNECTIONS`], the beginning of a message.
    pending: [Vec<u8>; 2],
}

fn invalid(what: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, pending: Default::default() }
    }

    /// Makes the plugin's first and only call.
    pub async fn call(&mut self, request: &Request) -> io::Result<()> {
        self.send(CONNECTIONS[1], 1, REQUEST, request.encode_to_vec()).await
    }

    pub async fn respond(&mut self, call: u32, response: &Response) -> io::Result<()> {
        self.send(CONNECTIONS[0], call, RESPONSE, response.encode_to_vec()).await
    }

    pub async fn receive(&mut self) -> io::Result<Incoming> {
        loop {
            for pending in &mut self.pending {
                if let Some(message) = take_message(pending)? {
                    return Ok(message);
                }
            }
            let (number, length) = (self.stream.read_u32().await?, self.stream.read_u32().await? as usize);
            let known =
                CONNECTIONS.iter().position(|&it| it == number).ok_or_else(|| invalid("an unknown connection"))?;
            if length > HEADER_BYTES + MAX_MESSAGE_BYTES {
                return Err(invalid("a chunk of more than 4 MiB"));
            }
            let pending = &mut self.pending[known];
            let start = pending.len();
            pending.resize(start + length, 0);
            self.stream.read_exact(&mut pending[start..]).await?;
        }
    }

    async fn send(&mut self, connection: u32, call: u32, kind: u8, body: Vec<u8>) -> io::Result<()> {
        let numbers = [connection, (HEADER_BYTES + body.len()) as u32, body.len() as u32, call].map(u32::to_be_bytes);
        self.stream.write_all(&[numbers.as_flattened(), &[kind, 0], &body].concat()).await
    }
}

/// `None` until the first message is whole.
fn take_message(pending: &mut Vec<u8>) -> io::Result<Option<Incoming>> {
    let Some(&[a, b, c, d, e, f, g, h, kind, _]) = pending.first_chunk() else { return Ok(None) };
    let (length, call) = (u32::from_be_bytes([a, b, c, d]) as usize, u32::from_be_bytes([e, f, g, h]));
    if length > MAX_MESSAGE_BYTES {
        return Err(invalid("a message of more than 4 MiB"));
    }
    let Some(body) = pending.get(HEADER_BYTES..HEADER_BYTES + length) else { return Ok(None) };
    let message = match kind {
        REQUEST => Incoming::Request(call, Request::decode(body).map_err(invalid)?),
        RESPONSE => Incoming::Response(Response::decode(body).map_err(invalid)?),
        _ => return Err(invalid("a message that is neither a request nor a response")),
    };
    *pending = pending.split_off(HEADER_BYTES + length);
    Ok(Some(message))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn receive(chunks: &[(u32, &[u8])]) -> io::Result<Incoming> {
        let (near, mut far) = tokio::io::duplex(1024);
        for (connection, bytes) in chunks {
            far.write_all(&[&connection.to_be_bytes(), &(bytes.len() as u32).to_be_bytes(), *bytes].concat()).await?;
        }
        drop(far);
        Connection::new(near).receive().await
    }

    #[tokio::test]
    async fn a_request_survives_being_split_round_the_other_connection_and_nonsense_is_refused() {
        let (header, body) = ([0, 0, 0, 4, 0, 0, 0, 7, REQUEST, 0], b"\x12\x02Go");
        let whole = receive(&[(1, &header[..3]), (2, &[0]), (1, &header[3..]), (1, body)]).await;
        assert!(matches!(whole, Ok(Incoming::Request(7, request)) if request.method == "Go"));

        let error = async |chunks: &[(u32, &[u8])]| receive(chunks).await.err().unwrap().to_string();
        assert_eq!(error(&[(3, &header)]).await, "an unknown connection");
        assert_eq!(error(&[(1, &[0xff; 10])]).await, "a message of more than 4 MiB");
        assert!(error(&[(1, &header), (1, b"\x12\x09Go")]).await.contains("decode"));
        assert_eq!(receive(&[(1, &header)]).await.err().unwrap().kind(), ErrorKind::UnexpectedEof);
    }
}
