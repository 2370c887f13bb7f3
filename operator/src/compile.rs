//! From users' objects to Plans. Nothing here waits: what it asks of the allocator or has delivered comes back as a
//! reason to compile again.

pub mod addresses;
pub mod bridge;
pub mod cluster;
pub mod forwarding;
pub mod ground;
pub mod tenant;

use std::collections::BTreeMap;

use jiff::Timestamp;
use postern_crds::internal::{CLUSTER_ROSTER, ClusterContent, Feature, digest};
use postern_crds::status::{Activity, Reason};
use postern_policy::federation::Bridges;
use postern_runtime::Key;
use serde::Serialize;
use serde_json::{Map, Value, json};

use self::tenant::UidHolders;
use crate::allocate::Allocator;
use crate::deliver::{Deliveries, Parcel};
use crate::inputs::Inputs;
use crate::keys::Keys;
use crate::objects::{Header, ObjectId, Request};
use crate::publish::Draft;
use crate::settings::Settings;

/// All that compiling a subject can use.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub inputs: &'a Inputs,
    pub keys: &'a Keys,
    pub cluster: &'a ClusterContent,
    /// Whether the nodes may have an older `cluster`, because it could not be written.
    pub cluster_is_behind: bool,
    /// The Rosters that cannot be written, each with the reason.
    pub failed_rosters: &'a BTreeMap<String, String>,
    pub bridges: &'a Bridges,
    pub holders: &'a mut UidHolders,
    pub allocator: &'a mut Allocator,
    pub deliveries: &'a mut Deliveries,
    pub now: Timestamp,
}

impl Context<'_> {
    /// Without its Roster, nodes go by pods that have gone and do not know those that have come.
    fn roster_problem(&self, name: &str) -> Option<Problem> {
        let error = self.failed_rosters.get(name)?;
        Some(Problem::waiting(format!("writing the Roster {name} failed, and is being retried: {error}")))
    }

    /// Nodes believe only the DNS endpoints that the cluster's Roster lists.
    fn names_problem(&self, source: &Source) -> Option<Problem> {
        if source.needs.contains(&Feature::Names) { self.roster_problem(CLUSTER_ROSTER) } else { None }
    }
}

/// One subject's Plan, and the objects that went into it.
#[derive(Debug, Default)]
pub struct Compiled {
    /// `None`: there should be no Plan.
    pub plan: Option<Draft>,
    pub sources: Vec<Source>,
}

/// What compiling found out about one object.
#[derive(Clone, Debug)]
pub struct Source {
    pub id: ObjectId,
    pub request: Request,
    /// Whatever else the object's effect depends on. When it changes, the object rolls out anew.
    pub context: String,
    /// Why the object is not Ready, whatever the nodes say.
    pub problem: Option<Problem>,
    /// What it needs of each node. With `Gateway` it concerns only gateways.
    pub needs: &'static [Feature],
    /// For the kinds that have the condition `Active`.
    pub activity: Option<Activity>,
    /// When time alone will change any of this.
    pub changes_at: Option<Timestamp>,
    /// The status fields that only its kind has.
    pub own_status: Map<String, Value>,
}

impl Source {
    pub fn of(header: &Header) -> Self {
        Self {
            id: header.id.clone(),
            request: header.request.clone(),
            context: String::new(),
            problem: None,
            needs: &[],
            activity: None,
            changes_at: None,
            own_status: Map::new(),
        }
    }

    fn show(&mut self, field: &str, value: impl Serialize) {
        self.own_status
            .extend(Some(json!(value)).filter(|it| *it != json!([]) && !it.is_null()).map(|it| (field.to_owned(), it)));
    }

    /// The first problem is the one that is reported.
    fn note(&mut self, problem: Problem) {
        self.problem.get_or_insert(problem);
    }

    fn deliver(&mut self, parcel: Parcel<'_>, deliveries: &mut Deliveries) {
        let field = parcel.status_field;
        match deliveries.deliver(parcel) {
            Ok(secret) => self.show(field, secret),
            Err(awaited) => self.note(Problem::waiting(awaited)),
        }
    }

    /// Gateways report a handshake once, so the status is where the last one is remembered.
    fn show_handshake(&mut self, header: &Header, key: &str, inputs: &Inputs) {
        const FIELD: &str = "lastHandshakeTime";
        self.show(FIELD, header.status.time(FIELD).max(inputs.handshakes.get(key).copied()).map(whole_seconds));
    }
}

/// As the API server writes times.
fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
    /// Whether the object still carries traffic.
    pub is_partial: bool,
}

impl Problem {
    pub fn new(reason: Reason, message: impl ToString) -> Self {
        Self { reason, message: message.to_string(), is_partial: false }
    }

    /// A part of what the object should open stays closed until a person mends it.
    fn partial(message: impl ToString) -> Self {
        Self { is_partial: true, ..Self::new(Reason::NotEnforced, message) }
    }

    /// Something that will pass by itself, or when another object is applied.
    fn waiting(message: impl ToString) -> Self {
        Self::new(Reason::Progressing, message)
    }
}

/// A short text that changes whenever the retry annotation of one of `sources` does.
fn retry_token(sources: &[Source]) -> Option<String> {
    let asked: Vec<(&Key, &String)> =
        sources.iter().filter_map(|source| Some((&source.id.key, source.request.retry.as_ref()?))).collect();
    (!asked.is_empty()).then(|| digest(asked.iter().map(|(key, value)| format!("{key}={value}\n")).collect::<String>()))
}
