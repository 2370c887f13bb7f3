//! What the end-to-end suite needs to drive a cluster from the outside, as a user would: `kubectl`, `helm`, and
//! commands in pods and on hosts. It knows nothing of Postern's own crates.

pub mod api;
mod background;
mod caller;
pub mod cluster;
pub mod dns;
mod findings;
pub mod manual;
mod object;
pub mod postern;
pub mod protocol;
mod server;
mod session;
mod site;
mod tenant;
mod visitor;
mod wait;
pub mod web;

pub use background::Background;
pub use caller::{Caller, Flow};
pub use findings::Findings;
pub use object::Object;
pub use server::Server;
pub use site::{Package, Site};
pub use tenant::{Pod, Tenant};
pub use visitor::{KeyPair, Visitor};
pub use wait::{eventually, within};
