//! A verdict with its reasons, as text and as JSON.

use std::collections::HashSet;
use std::fmt;

use postern_policy::{Caller, Connection, Transport};
use serde::{Deserialize, Serialize};

use super::question::Question;
use crate::output::columns;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    #[serde(alias = "allow", alias = "Allow", alias = "Allowed")]
    Allowed,
    #[serde(alias = "deny", alias = "Deny", alias = "Denied")]
    Denied,
    /// A policy or the rules in Audit mode would deny it. Only a layer has this outcome.
    #[serde(skip_deserializing)]
    Audited,
}

impl From<bool> for Outcome {
    fn from(allowed: bool) -> Self {
        if allowed { Self::Allowed } else { Self::Denied }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Caller,
    Peer,
    Bridge,
    Private,
    Exemption,
    Egress,
    Audit,
    Reach,
    Policy,
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One layer's decision.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Step {
    pub layer: Layer,
    pub verdict: Outcome,
    /// The object that decided, as `KIND/NAME`.
    pub object: Option<String>,
    /// The rule within that object. A policy without one decided by its default.
    pub rule: Option<String>,
    pub reason: String,
}

impl Step {
    pub fn new(layer: Layer, allowed: bool, reason: impl Into<String>) -> Self {
        Self { layer, verdict: allowed.into(), object: None, rule: None, reason: reason.into() }
    }

    pub fn by(self, object: String, rule: Option<String>) -> Self {
        Self { object: Some(object), rule, ..self }
    }

    fn words(&self) -> String {
        self.object.as_ref().map_or_else(|| self.reason.clone(), |object| format!("{object}: {}", self.reason))
    }
}

/// The addresses and endpoints on which every layer decides alike.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Path {
    pub delivered_to: Vec<String>,
    pub verdict: Outcome,
    pub layers: Vec<Step>,
}

pub fn paths<'a>(judged: impl Iterator<Item = (&'a Connection, (bool, Vec<Step>))>) -> Vec<Path> {
    let mut paths: Vec<Path> = Vec::new();
    for (connection, (allowed, layers)) in judged {
        let end = connection.delivered.to_string();
        match paths.iter_mut().find(|path| path.layers == layers) {
            Some(path) => path.delivered_to.push(end),
            None => paths.push(Path { delivered_to: vec![end], verdict: allowed.into(), layers }),
        }
    }
    paths
}

#[derive(Debug, Serialize)]
pub struct Answer {
    /// Allowed only if it is on every path.
    pub verdict: Outcome,
    /// False if the user may not read the objects of some layer, which may therefore deny.
    complete: bool,
    from: String,
    to: String,
    protocol: String,
    transport: Transport,
    principals: Vec<String>,
    paths: Vec<Path>,
    /// What was not known, or was assumed.
    pub notes: Vec<String>,
}

impl Answer {
    pub fn new(question: &Question, caller: &Caller, paths: Vec<Path>, mut notes: Vec<String>, complete: bool) -> Self {
        let allowed = paths.iter().filter(|path| path.verdict == Outcome::Allowed).count();
        if (1..paths.len()).contains(&allowed) {
            notes.push("it depends on the endpoint, so some connections pass and others are refused".into());
        }
        let mut said = HashSet::new();
        notes.retain(|note| said.insert(note.clone()));
        Self {
            verdict: (allowed == paths.len()).into(),
            complete,
            from: question.from.to_string(),
            to: question.to.0.to_string(),
            protocol: question.protocol.to_string(),
            transport: caller.transport,
            principals: caller.principals.clone(),
            paths,
            notes,
        }
    }

    /// The layers that made the verdict what it is.
    pub fn deciding(&self) -> impl Iterator<Item = &Step> {
        self.paths.iter().flat_map(|path| &path.layers).filter(|step| step.verdict == self.verdict)
    }

    /// The verdict and its reasons on one line.
    pub fn summary(&self) -> String {
        let reasons: Vec<_> = self.deciding().map(Step::words).collect();
        format!("{} -> {} is {} ({})", self.from, self.to, self.verdict, reasons.join("; "))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verdict, reach) =
            (self.verdict.to_string().to_uppercase(), if self.complete { "" } else { " by what you may read" });
        writeln!(f, "{verdict}{reach}: {} -> {} ({})", self.from, self.to, self.protocol)?;
        writeln!(f, "The caller counts as {}.", self.principals.join(", "))?;
        for path in &self.paths {
            if path.delivered_to != [self.to.as_str()] {
                writeln!(f, "Delivered to {}:", path.delivered_to.join(", "))?;
            }
            let rows = path.layers.iter().map(|step| [step.layer.to_string(), step.verdict.to_string(), step.words()]);
            columns(f, "  ", &rows.collect::<Vec<_>>())?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))
    }
}
