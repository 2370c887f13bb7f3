//! Postern's HTTP decision service.
//!
//! It holds no rules of its own. It turns a request into the terms of [`postern_policy`], and the answer back into
//! HTTP. All that it needs is in memory, so no request causes a call to the API server.

mod allowlist;
mod federation;
mod forwarding;
mod metrics;
mod mounted;
mod objects;
mod refusal;
mod server;
mod service;
mod socket;
mod tls;

pub use metrics::Metrics;
pub use mounted::{LoadError, Mounted};
pub use objects::{Feed, Objects};
pub use server::{Limits, Server};
pub use service::{Service, ServiceSettings};
pub use tls::TlsFiles;
