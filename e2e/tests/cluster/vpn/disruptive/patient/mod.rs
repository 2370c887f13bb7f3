//! Tests that mostly wait, and so run on a second cluster.

mod crowd;
mod gateway;
