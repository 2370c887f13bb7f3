//! Records connections for `postern flows`: all of an audited tenant's, and those that any tenant is refused.
//!
//! The rules hand their first packets to the [`Recorder`]'s thread, which names and judges each. The [`Tally`] adds them
//! up within each tenant's limits, and [`publish`] sends the sums to the operator. The main loop waits for none of this.

mod describe;
mod publish;
mod recorder;
mod tally;

pub use self::publish::publish;
pub use self::recorder::Recorder;
pub use self::tally::Tally;
