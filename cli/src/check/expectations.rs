//! Files of expected verdicts.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::explain::{Outcome, Question, Request};
use crate::inventory::Inventory;
use crate::manifests::Remark;
use crate::manifests::yaml::{self, Document};

/// Returns how many expectations the file holds, and the ones that are not met.
pub fn test(path: &Path, inventory: &Inventory, namespace: &str) -> Result<(usize, Vec<Remark>)> {
    let cases: Vec<_> = match yaml::read(path)? {
        Ok(documents) => documents.into_iter().flat_map(Document::into_items).collect(),
        Err(malformed) => return Ok((0, vec![malformed])),
    };
    ensure!(!cases.is_empty(), "{} holds no expected verdict", path.display());
    let failures = cases.iter().filter_map(|case| {
        let failure = test_one(&case.value, inventory, namespace).err()?;
        Some(case.remark("", format_args!("{failure:#}")))
    });
    Ok((cases.len(), failures.collect()))
}

fn test_one(case: &Value, inventory: &Inventory, namespace: &str) -> Result<()> {
    let mut fields = case.as_object().context("an expected verdict has the fields from, to and expect")?.clone();
    let expected =
        Outcome::deserialize(fields.remove("expect").context("missing field `expect`")?).context("expect")?;
    let by = fields.remove("by").map(String::deserialize).transpose().context("by")?;
    let (verdict, summary, deciders, notes) = if fields.contains_key("grant") {
        let ruling = Request::deserialize(Value::Object(fields))?.rule(inventory, namespace)?;
        (ruling.verdict, ruling.summary(), ruling.refusing(), ruling.notes)
    } else {
        let answer = Question::deserialize(Value::Object(fields))?.answer(inventory, namespace)?;
        let deciders = answer.deciding().flat_map(|step| step.object.iter().chain(&step.rule)).cloned().collect();
        (answer.verdict, answer.summary(), deciders, answer.notes)
    };

    let notes: String = notes.iter().map(|note| format!("; {note}")).collect();
    ensure!(verdict == expected, "expected {expected}, but {summary}{notes}");
    if let Some(by) = by {
        ensure!(deciders.contains(&by), "expected {by} to decide, but {summary}");
    }
    Ok(())
}
