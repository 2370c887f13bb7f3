//! The endpoint for tunnel servers, which open connections on a client's behalf.

mod question;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{Extension, State};
use axum::http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use postern_policy::rules::{Action, Attempt, Layers, PolicyDecision};
use postern_policy::{Caller, Cluster, Connection, Endpoint};
use serde::Serialize;

use crate::Service;
use crate::refusal::Refusal;
use crate::socket::Socket;

const MAX_BODY_BYTES: usize = 16 * 1024;

#[derive(Serialize)]
pub(crate) struct Answer {
    allowed: bool,
    /// The first policy by name that denies, or else the first that allows.
    #[serde(flatten)]
    decided_by: Decider,
    /// What policies in `Audit` mode would have denied.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    audited: Vec<Decider>,
}

#[derive(Default, Serialize)]
struct Decider {
    policy: Option<String>,
    /// `None`: the policy's default.
    rule: Option<String>,
}

impl From<PolicyDecision<'_>> for Decider {
    fn from(decision: PolicyDecision<'_>) -> Self {
        Self { policy: Some(decision.policy.name.clone()), rule: decision.rule.map(|rule| rule.name.clone()) }
    }
}

pub(crate) async fn check<S>(
    State(service): State<Arc<Service<S>>>,
    Extension(socket): Extension<Socket>,
    body: Body,
) -> Result<Json<Answer>, Refusal> {
    let count = |outcome| service.metrics.count_decision("forwarding", outcome);
    let malformed = |message| Refusal { status: StatusCode::BAD_REQUEST, code: "bad_request", message };
    let question = read(body, socket).await.and_then(|body| question::parse(&body).map_err(malformed));
    let (caller, connection) = question.inspect_err(|refusal| count(refusal.code))?;

    let mut answer = judge(&service, &caller, &connection);
    if answer.allowed
        && let Some(real) = over_loopback(&connection)
    {
        answer = judge(&service, &caller, &real);
    }
    let denial = (!answer.allowed).then_some((&answer.decided_by, "denied"));
    for (decider, outcome) in answer.audited.iter().map(|decider| (decider, "audited")).chain(denial) {
        tracing::warn!(
            endpoint = "forwarding",
            policy = decider.policy,
            rule = decider.rule,
            caller = caller.principals.first(),
            transport = ?caller.transport,
            host = connection.dialled.names.first().map(tracing::field::display),
            destination = %connection.dialled,
            peer = %socket.peer.ip().to_canonical(),
            "{outcome}"
        );
    }
    count(match answer {
        Answer { allowed: false, .. } => "denied",
        _ if answer.audited.is_empty() => "allowed",
        _ => "audited",
    });
    Ok(Json(answer))
}

async fn read(body: Body, socket: Socket) -> Result<Bytes, Refusal> {
    let collected = tokio::time::timeout(socket.client_timeout, Limited::new(body, MAX_BODY_BYTES).collect()).await;
    let (status, code, message) = match collected {
        Ok(Ok(body)) => return Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            (StatusCode::PAYLOAD_TOO_LARGE, "too_large", format!("the body is longer than {MAX_BODY_BYTES} bytes"))
        }
        Ok(Err(error)) => (StatusCode::BAD_REQUEST, "bad_request", format!("reading the body: {error}")),
        Err(_) => (StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time".into()),
    };
    Err(Refusal { status, code, message })
}

/// A socket that is connected to `0.0.0.0` or `::` reaches loopback, so both addresses must be allowed.
fn over_loopback(connection: &Connection) -> Option<Connection> {
    let loopback: IpAddr = match connection.dialled.address? {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        _ => return None,
    };
    Some(Connection::direct(connection.protocol, Endpoint { address: Some(loopback), ..connection.dialled.clone() }))
}

fn judge<S>(service: &Service<S>, caller: &Caller, connection: &Connection) -> Answer {
    let objects = service.objects.read();
    // Nothing translates a tunnel server's connection before it is judged, so the cluster's ranges change no verdict.
    let cluster = Cluster::default();
    let attempt = Attempt::new(caller, connection).with_groups(&objects.groups);
    let verdict = Layers::of_policies(&cluster, objects.policies.of(&caller.principals)).judge(&attempt);
    let decisions = || verdict.policies.iter().copied();
    let deciding = decisions().find(|it| !it.allows()).or_else(|| decisions().find(|it| it.action() == Action::Allow));
    Answer {
        allowed: verdict.allows(),
        decided_by: deciding.map(Decider::from).unwrap_or_default(),
        audited: decisions().filter(|it| it.allows() && it.action() == Action::Deny).map(Decider::from).collect(),
    }
}
