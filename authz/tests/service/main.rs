//! The decision service over real sockets on loopback, fed with objects in place of a watch.
#![cfg(test)]

mod addresses;
mod certificates;
mod client;
mod fixture;
mod forwarding;
mod grants;
mod ingress;
mod limits;
mod logs;
mod properties;
mod settings;
mod tls;

use std::time::{Duration, Instant};

/// Waits for something that another thread does.
#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(20), "the condition never held");
        std::thread::sleep(Duration::from_millis(10));
    }
}
