//! The two ways in which an object may settle, and which of them each known network gives.

use anyhow::{Result, bail, ensure};
use postern_e2e::cluster::{self, NODES, text};
use postern_e2e::{Object, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Enforced,
    NotEnforced,
}

impl Outcome {
    /// What an object says now. It fails while the object is rolling out, and on any other state.
    pub fn of(object: &Object) -> Result<Self> {
        let whole = object.get()?;
        if Object::is_ready(&whole) {
            return Ok(Self::Enforced);
        }
        let ready = Object::condition(&whole["status"], "Ready");
        ensure!(ready["reason"] == "NotEnforced", "{} is neither Ready nor NotEnforced: {ready}", object.name);
        let message = text(&ready["message"])?;
        let is_explained = NODES.iter().any(|node| Object::gives_cause_and_remedy(message, node));
        ensure!(is_explained, "{message:?} does not read \"node NAME: CAUSE: REMEDY\"");
        Ok(Self::NotEnforced)
    }
}

pub struct Network {
    pub name: String,
    /// What a rule on pods comes to. A network that is not known here may give either outcome.
    expected: Option<Outcome>,
}

impl Network {
    pub fn of_cluster() -> Result<Self> {
        let name = cluster::network()?;
        let expected = match name.as_str() {
            _ if cluster::has_rules_in_pods() => Some(Outcome::Enforced),
            "ptp" | "bridge" | "cloud" | "flannel" | "kind" => Some(Outcome::Enforced),
            "redirect" | "macvlan" | "cilium" | "cilium-bpf" => Some(Outcome::NotEnforced),
            _ => None,
        };
        Ok(Self { name, expected })
    }

    /// Waits until an object has settled. Where Postern can enforce, that means Ready. Elsewhere the first outcome
    /// counts, because even a brief Ready is a promise.
    pub fn outcome_of(&self, object: &Object) -> Result<Outcome> {
        if self.expected == Some(Outcome::Enforced) {
            object.wait_until_ready()?;
            return Ok(Outcome::Enforced);
        }
        eventually(|| Outcome::of(object))
    }

    pub fn expects(&self, outcome: Outcome) -> Result<()> {
        match self.expected {
            Some(expected) if expected != outcome => bail!("{} gave {outcome:?}, not {expected:?}", self.name),
            _ => Ok(()),
        }
    }
}
