//! Several checks of one scene, each of which is made whatever became of the others.

use anyhow::{Result, ensure};

#[derive(Default)]
pub struct Findings {
    failures: Vec<String>,
}

impl Findings {
    /// `claim` says what the check shows when it succeeds.
    pub fn record(&mut self, claim: &str, result: Result<()>) {
        if let Err(error) = result {
            // The test may yet end on another error, before it asks for these.
            eprintln!("not so: {claim}");
            self.failures.push(format!("- {claim}: {error:#}"));
        }
    }

    pub fn into_result(self) -> Result<()> {
        ensure!(self.failures.is_empty(), "these do not hold:\n{}", self.failures.join("\n"));
        Ok(())
    }
}
