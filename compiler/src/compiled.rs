//! What compiling gives.

use jiff::Timestamp;
use postern_crds::internal::{
    BridgeContent, Feature, HostUser, PolicyPlan, ServiceGrant, TenantPlan, TunnelContent, digest,
};
use postern_crds::status::{Activity, Reason};
use postern_policy::private::Listener;
use postern_policy::rules::{Allowlist, Group};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::transit::NeededPaths;
use crate::{Context, Effect, ObjectHeader, ObjectId, Revision, SecretState, StatusField, WantedSecret};

/// The result for one subject.
#[derive(Debug, Default)]
pub struct Compiled {
    /// `None`: there should be no Plan.
    pub plan: Option<PlanContent>,
    /// Each of the subject's objects, also those that gave nothing to the Plan.
    pub objects: Vec<CompiledObject>,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum PlanContent {
    Tenant(TenantPlan),
    Policy(PolicyPlan),
    Bridge(BridgeContent),
}

impl PlanContent {
    /// The Services and pods that it names. One may come several times.
    pub fn groups(&self) -> Vec<&Group> {
        match self {
            Self::Tenant(tenant) => tenant.egress.iter().chain(&tenant.audit).flat_map(Allowlist::groups).collect(),
            Self::Policy(content) => content.policy.groups().collect(),
            Self::Bridge(_) => Vec::new(),
        }
    }
}

/// What compiling found out about one object. With the nodes' reports, it decides the object's status.
#[derive(Clone, Debug)]
pub struct CompiledObject {
    pub id: ObjectId,
    pub revision: Revision,
    pub contribution: Contribution,
    /// Why the object is not Ready, whatever the nodes say.
    pub problem: Option<Problem>,
    /// What it needs of each node. With `Gateway` it concerns only gateways.
    pub needs: &'static [Feature],
    /// The paths between nodes that it depends on.
    pub paths: Vec<NeededPaths>,
    /// For the kinds that have the condition `Active`.
    pub activity: Option<Activity>,
    /// When time alone will change any of this.
    pub changes_at: Option<Timestamp>,
    /// The status fields that only its kind has.
    pub status_fields: Map<String, Value>,
}

/// The part of an object's effect that does not follow from its own spec alone. For example, a grant opens other
/// addresses once its Service has been made again. When this changes, the object is not Ready until every node has the
/// new Plan.
#[derive(Clone, Debug, PartialEq)]
pub enum Contribution {
    /// Its spec says it all, or it gives nothing to the Plan.
    None,
    Tenant {
        user: Option<HostUser>,
        listeners: Vec<Listener>,
    },
    /// A rule also restricts its tenant's user, and other rules may use up the tenant's limits or make it wait.
    EgressRule {
        user: Option<HostUser>,
        is_in_plan: bool,
    },
    /// The peer may connect. `reach` is a digest of all that it reaches.
    Peer {
        number: u16,
        reach: String,
    },
    Grant(Vec<ServiceGrant>),
    Bridge(Box<TunnelContent>),
}

impl CompiledObject {
    /// An object that has no problem and needs nothing.
    pub fn of(header: &ObjectHeader) -> Self {
        Self {
            id: header.id.clone(),
            revision: header.revision.clone(),
            contribution: Contribution::None,
            problem: None,
            needs: &[],
            paths: Vec::new(),
            activity: None,
            changes_at: None,
            status_fields: Map::new(),
        }
    }

    /// An empty value is left out, as it is in a stored status.
    pub(crate) fn set_status(&mut self, field: StatusField, value: impl Serialize) {
        let value = json!(value);
        if !value.is_null() && value != json!([]) {
            self.status_fields.insert(field.name().to_owned(), value);
        }
    }

    /// The first problem is the one that is reported.
    pub(crate) fn add_problem(&mut self, problem: Problem) {
        self.problem.get_or_insert(problem);
    }

    /// The object is not Ready until the Secret is stored, and from then on `field` names it.
    pub(crate) fn require_secret(&mut self, secret: WantedSecret, field: StatusField, context: &Context<'_>) -> Effect {
        let name = &secret.name;
        match context.provisioned.secret(&secret) {
            SecretState::Stored => self.set_status(field, name),
            SecretState::Pending => self.add_problem(Problem::waiting(format!("writing the Secret {name}"))),
            SecretState::Failed(error) => {
                let message = format!("writing the Secret {name} failed, and is being retried: {error}");
                self.add_problem(Problem::waiting(message));
            }
        }
        Effect::WriteSecret(secret)
    }

    /// Gateways report a handshake once, so the status is where the last one is remembered.
    pub(crate) fn set_last_handshake(&mut self, header: &ObjectHeader, public_key: &str, context: &Context<'_>) {
        let stored = header.status.time(StatusField::LastHandshakeTime);
        let reported = context.snapshot.last_handshake(public_key);
        self.set_status(StatusField::LastHandshakeTime, stored.max(reported).map(whole_seconds));
    }
}

/// Rounds down, as the API server does when it stores a time.
pub(crate) fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

/// Why an object is not Ready.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    /// If one field is at fault, the message begins with its path.
    pub message: String,
    /// Whether the object still carries traffic.
    pub is_partial: bool,
}

impl Problem {
    pub fn new(reason: Reason, message: impl ToString) -> Self {
        Self { reason, message: message.to_string(), is_partial: false }
    }

    /// A part of what the object should open stays closed until a person mends it.
    pub(crate) fn partial(message: impl ToString) -> Self {
        Self { is_partial: true, ..Self::new(Reason::NotEnforced, message) }
    }

    /// Something that will pass by itself, or when another object is applied.
    pub(crate) fn waiting(message: impl ToString) -> Self {
        Self::new(Reason::Progressing, message)
    }

    /// The path of the field at fault, which is empty if there is none, and the rest of the message.
    pub fn field_and_cause(&self) -> (&str, &str) {
        match self.message.split_once([':', ' ']) {
            Some((field, cause)) if field == "spec" || field.starts_with("spec.") => (field, cause.trim_start()),
            _ => ("", &self.message),
        }
    }
}

/// A short text that changes whenever the retry annotation of one of `objects` does. It goes into their Plan, so that
/// nodes see a new version.
pub(crate) fn retry_token(objects: &[CompiledObject]) -> Option<String> {
    let mut requests = String::new();
    for object in objects {
        if let Some(value) = &object.revision.retry {
            requests += &format!("{}={value}\n", object.id.key);
        }
    }
    (!requests.is_empty()).then(|| digest(requests))
}
