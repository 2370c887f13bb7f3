//! `postern suggest`.

mod needs;
mod rules;
mod selector;

use std::io::Write;

use anyhow::{Result, ensure};
use clap::Args;
use kube::Api;
use postern_crds::v1alpha1::{FlowLogSpec, TenantEgressRule};

use crate::cluster::{Access, list_all};
use crate::flows::{self, Period};
use crate::manifests::write;
use crate::output::count;

#[derive(Debug, Args)]
#[command(after_help = "Exit codes: 0 done, 1 the record lacks connections, so the rules may too, 2 error.")]
pub struct Suggest {
    /// Write *.example.com for three or more names directly under example.com
    #[arg(long)]
    wildcards: bool,
    #[command(flatten)]
    period: Period,
}

impl Suggest {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let client = access.connect().await?;
        let namespace = client.default_namespace();
        let mut log = flows::fetch(&client).await?;
        let recorded = log.flows.len();
        self.period.narrow(&mut log);
        if log.flows.len() < recorded {
            let older = count(recorded - log.flows.len(), "older flow");
            eprintln!("warning: --since leaves out {older}, and a connection that was opened then may still be open");
        }
        ensure!(
            !log.flows.is_empty(),
            "no flows are recorded in {namespace}: give it a rule with mode: Audit and defaultDeny: true, and let it run"
        );
        let existing: Vec<TenantEgressRule> = list_all(Api::default_namespaced(client.clone())).await?;
        let marked = print(namespace, &log, &existing, self.wildcards, out)?;
        // Whoever pipes the rules on sees no comment.
        let warning = flows::incompleteness(&log);
        warning.iter().for_each(|warning| eprintln!("warning: {warning}"));
        if marked > 0 {
            eprintln!("warning: {} marked REVIEW", count(marked, "line"));
        }
        Ok(warning.is_none())
    }
}

/// Returns how many lines it has marked for a second look.
fn print(
    namespace: &str,
    log: &FlowLogSpec,
    existing: &[TenantEgressRule],
    wildcards: bool,
    out: &mut dyn Write,
) -> Result<usize> {
    let (needs, blocked) = needs::of(namespace, log, existing);
    let suggestions = rules::for_needs(namespace, needs, existing, wildcards);
    if suggestions.is_empty() {
        write::comment(out, &format!("No rule could open more of what was recorded in {namespace}."))?;
    } else {
        write::comment(
            out,
            &format!("What was recorded in {namespace} and no enforced rule allows. Apply it all at once."),
        )?;
    }
    let general = Vec::from_iter(flows::incompleteness(log).into_iter().chain(blocked));
    general.iter().try_for_each(|doubt| write::comment(out, &format!("REVIEW: {doubt}")))?;
    for suggestion in &suggestions {
        let comments = Vec::from_iter(suggestion.doubts.iter().map(|doubt| format!("REVIEW: {doubt}")));
        write::object(out, &comments, &suggestion.rule)?;
    }
    Ok(general.len() + suggestions.iter().map(|suggestion| suggestion.doubts.len()).sum::<usize>())
}

#[cfg(test)]
mod tests;
