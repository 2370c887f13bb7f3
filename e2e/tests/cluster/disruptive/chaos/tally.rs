//! What a run has done and seen.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

const VIOLATIONS: [&str; 4] = [LEAK, FALSE_READY, ADDRESS_CLASH, BROKEN];
pub const LEAK: &str = "violations: a forbidden connection passed";
pub const FALSE_READY: &str = "violations: Ready was false to the kernel";
pub const ADDRESS_CLASH: &str = "violations: an address was given out twice, or changed";
const BROKEN: &str = "violations: a probe or a writer broke down";

#[derive(Default)]
pub struct Tally {
    counts: Mutex<BTreeMap<String, u64>>,
    violations: Mutex<Vec<String>>,
    ended: AtomicBool,
}

impl Tally {
    pub fn count(&self, what: impl Into<String>, more: u64) {
        *self.counts.lock().expect("no holder panics").entry(what.into()).or_default() += more;
    }

    pub fn violation(&self, kind: &str, detail: String) {
        self.count(kind, 1);
        self.violations.lock().expect("no holder panics").push(format!("{} {kind}: {detail}", jiff::Timestamp::now()));
    }

    pub fn has_no_violation(&self) -> Result<()> {
        let violations = self.violations.lock().expect("no holder panics");
        ensure!(violations.is_empty(), "{}", violations[..violations.len().min(10)].join("\n"));
        Ok(())
    }

    pub fn end(&self) {
        self.ended.store(true, Ordering::Relaxed);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    /// Until the run ends.
    pub fn repeat(&self, mut step: impl FnMut() -> Result<()>) {
        while !self.has_ended() {
            if let Err(error) = step() {
                return self.violation(BROKEN, format!("{error:#}"));
            }
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        VIOLATIONS.into_iter().for_each(|kind| self.count(kind, 0));
        let counts = self.counts.lock().expect("no holder panics");
        counts.iter().try_for_each(|(what, count)| writeln!(f, "{count:>8}  {what}"))
    }
}
