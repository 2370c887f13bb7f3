//! Files of expected verdicts.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::admission::Admission;
use crate::errors::causes;
use crate::explain::{Outcome, Question, Request, Source};
use crate::inventory::Inventory;
use crate::manifests::Remark;
use crate::manifests::yaml::{self, Document};

#[derive(Debug, Default)]
pub struct Results {
    pub tested: usize,
    pub failures: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

pub fn test(path: &Path, admission: &Admission, inventory: &Inventory, namespace: &str) -> Result<Results> {
    let file = match yaml::read(path)? {
        Ok(file) => file,
        Err(malformed) => return Ok(Results { failures: vec![malformed], ..Results::default() }),
    };
    let mut results = Results { warnings: file.warnings, ..Results::default() };
    let tenants = mentioned_tenants(admission, inventory);
    for case in file.documents.into_iter().flat_map(Document::into_items) {
        results.tested += 1;
        if let Err(failure) = test_one(&case.value, inventory, namespace) {
            results.failures.push(case.remark("", causes(&failure)));
        }
        let Ok(from) = Source::deserialize(&case.value["from"]) else { continue };
        if let Some(tenant) = from.namespace(namespace).filter(|it| !tenants.contains(*it) && !inventory.is_exempt(it))
        {
            let doubt = format!("the manifests say nothing of {tenant}, so this may test nothing: is the name right?");
            results.warnings.push(case.remark("from", doubt));
        }
    }
    ensure!(results.tested > 0, "{} holds no expected verdict", path.display());
    Ok(results)
}

/// The namespaces that the manifests make, put an object in, or name in a principal.
fn mentioned_tenants<'a>(admission: &'a Admission, inventory: &'a Inventory) -> HashSet<&'a str> {
    let documents = admission.admitted.iter().chain(&admission.others);
    let of_objects = documents.filter_map(|document| match document.kind() {
        "Tenant" | "Namespace" => Some(document.name()),
        _ => document.namespace(),
    });
    let principals = inventory.policies.iter().flat_map(|policy| policy.spec.principals());
    of_objects.chain(principals.filter_map(|principal| principal.split([':', '/']).nth(1))).collect()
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
