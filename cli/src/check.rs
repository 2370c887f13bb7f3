//! `postern check`.

mod expectations;
mod meaning;

use std::fmt;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use crate::admission::Admission;
use crate::cluster::Access;
use crate::inventory::{Facts, Inventory};
use crate::manifests::{Manifests, Remark};
use crate::output::{Output, count};

#[derive(Debug, Args)]
#[command(
    after_help = "Exit codes: 0 all is well, 1 an error in a manifest or an unexpected verdict, 2 could not check."
)]
pub struct Check {
    /// A file, a folder with all that is below it, or - for standard input; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR", required = true)]
    files: Vec<PathBuf>,
    /// A YAML list of {from, to, expect: allowed|denied}; may be repeated
    #[arg(long, value_name = "FILE")]
    expect: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    facts: Facts,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    /// How many of Postern's objects there were.
    objects: usize,
    passed_over: usize,
    verdicts_tested: usize,
    errors: Vec<Remark>,
    /// What the API server accepts, but that will not do what it says; and objects of other kinds that cannot be read.
    warnings: Vec<Remark>,
}

impl Check {
    pub fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let namespace = access.offline_namespace();
        let admission = Admission::of(Manifests::read(&self.files)?, namespace);
        let (inventory, left_out) = Inventory::of_admitted(&admission, &self.facts);
        let mut report = Report {
            objects: admission.admitted.len() + admission.refused,
            passed_over: admission.others.len(),
            warnings: [admission.warnings.clone(), left_out, meaning::warnings(&admission.admitted, &inventory)]
                .concat(),
            errors: admission.errors.clone(),
            ..Report::default()
        };
        // Verdicts without the refused objects would only add noise.
        if report.errors.is_empty() {
            for path in &self.expect {
                let results = expectations::test(path, &admission, &inventory, namespace)?;
                report.verdicts_tested += results.tested;
                report.errors.extend(results.failures);
                report.warnings.extend(results.warnings);
            }
        }
        self.output.format.print(out, &report)?;
        Ok(report.errors.is_empty() && (!self.strict || report.warnings.is_empty()))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.errors.iter().try_for_each(|error| writeln!(f, "error: {error}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        writeln!(
            f,
            "{} checked, {} of other kinds passed over, {} tested: {}, {}",
            count(self.objects, "object"),
            self.passed_over,
            count(self.verdicts_tested, "verdict"),
            count(self.errors.len(), "error"),
            count(self.warnings.len(), "warning"),
        )
    }
}
