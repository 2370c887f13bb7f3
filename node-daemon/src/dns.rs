//! Learns which addresses a name stands for, from the answers that callers really get.

mod answer;
mod listener;
mod names;
mod queue;
mod streams;

pub use listener::Listener;
pub use names::{Limits, Names};
pub use queue::Direction;
