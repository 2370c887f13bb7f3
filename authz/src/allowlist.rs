//! The forward-auth endpoint that guards an ordinary application by the client's address alone.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;

use crate::federation::forwarded_for;
use crate::refusal::Refusal;
use crate::socket::Socket;
use crate::{Service, ServiceSettings};

pub(crate) const ENDPOINT: &str = "/v1/allowlist";

pub(crate) async fn decide<S: ServiceSettings>(
    State(service): State<Arc<Service<S>>>,
    http: Request,
) -> Result<(), Refusal> {
    let file = service.settings.current();
    let settings = file.gate();
    let peer = http.extensions().get::<Socket>().map(|socket| socket.peer.ip().to_canonical());
    let forwarded_for = forwarded_for(http.headers());
    let client = peer.map(|peer| settings.proxies().client(peer, forwarded_for.iter().copied()));
    let Err(denial) = settings.check_address(client) else {
        service.metrics.count_decision("allowlist", "allowed");
        return Ok(());
    };
    service.metrics.count_decision("allowlist", denial.code());
    tracing::warn!(
        endpoint = "allowlist",
        code = denial.code(),
        reason = denial.to_string(),
        client_ip = client.map(tracing::field::display),
        peer = peer.map(tracing::field::display),
        peer_trusted = peer.is_some_and(|peer| settings.proxies().trusts(peer)),
        xff_present = !forwarded_for.is_empty(),
        "denied"
    );
    Err(Refusal { status: StatusCode::FORBIDDEN, code: denial.code(), message: denial.message() })
}
