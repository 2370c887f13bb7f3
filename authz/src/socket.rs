//! The connection that a request has come by.

use std::net::SocketAddr;
use std::time::Duration;

/// What a handler knows of its request's connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Socket {
    pub peer: SocketAddr,
    pub client_timeout: Duration,
}
