//! Tests for `NETWORK=cloud`, where every path needs the tunnel.

mod failover;
mod keys;
mod paths;
