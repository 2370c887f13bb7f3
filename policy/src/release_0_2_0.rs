//! Rules and verdicts with the fields that they had in release 0.2.0, for code that was written then.
//!
//! These structs never change. They hold no logic: each question is converted and put to [`crate::rules`].

pub mod egress;
pub mod forwarding;
mod target;
mod verdict;

pub use self::target::Target;
pub use self::verdict::{Layers, Verdict};

/// The item of `old` that has the place of `item` in `new`, which is the same list converted.
fn counterpart<'a, Old, New>(item: &New, new: &[New], old: &'a [Old]) -> Option<&'a Old> {
    old.get(new.iter().position(|it| std::ptr::eq(it, item))?)
}
