//! The daemon's tables in the real kernel, in network namespaces that have no way out. These tests need root.
#![cfg(test)]

mod bridges;
mod failures;
mod flows;
mod forgery;
mod guest;
mod inside;
mod lab;
mod links;
mod lookups;
mod neighbours;
mod pods;
mod ports;
mod property;
mod reboot;
mod recording;
mod scenario;
mod snapshots;
mod transit;
mod tunnel;
mod untracked;
