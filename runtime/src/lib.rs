//! What Postern's long-running programs share: logs, probes, metrics, signals and watches.

mod backoff;
mod cache;
mod client;
mod process;
mod resolv_conf;
mod views;
mod watch;

pub use backoff::{backoff, jittered_backoff};
pub use cache::{Cache, Key, Transition};
pub use client::client;
pub use process::{Options, Readiness, StartError, terminated};
pub use resolv_conf::{nameservers, search_domains};
pub use views::{NodeView, PodView, STARTUP_TAINT};
pub use watch::{Change, UNKNOWN_VERSION, version, watch};
