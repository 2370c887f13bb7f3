//! Tests that mostly wait and measure no time. They run on a second cluster, while the others use the first.

mod flows;
mod limits;
mod manual;
mod way_out;
