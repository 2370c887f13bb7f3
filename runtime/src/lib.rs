//! What Postern's long-running programs share: logs, probes, metrics, signals and watches.
//!
//! Without the default feature `io` it has only the caches and views, which the compiler and the command line use too.

#[cfg(feature = "io")]
mod backoff;
mod cache;
#[cfg(feature = "io")]
mod client;
#[cfg(feature = "io")]
mod process;
mod resolv_conf;
mod views;
#[cfg(feature = "io")]
mod watch;

#[cfg(feature = "io")]
pub use backoff::{backoff, jittered_backoff};
pub use cache::{Cache, Change, Key, Transition, UNKNOWN_VERSION, version};
#[cfg(feature = "io")]
pub use client::client;
#[cfg(feature = "io")]
pub use process::{Options, Readiness, StartError, terminated};
pub use resolv_conf::{nameservers, search_domains};
pub use views::{NodeView, PodView, STARTUP_TAINT};
#[cfg(feature = "io")]
pub use watch::watch;
