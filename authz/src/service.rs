//! The endpoints, and what they answer from.

use std::sync::Arc;

use axum::Router;
use axum::routing::{any, get, post};
use postern_policy::federation::{Settings, TokenKey};

use crate::{Metrics, Mounted, Objects, allowlist, federation, forwarding};

pub struct Service {
    pub settings: Arc<Mounted<Settings>>,
    pub key: Arc<Mounted<TokenKey>>,
    pub objects: Objects,
    pub metrics: Metrics,
}

impl Service {
    pub fn routes(self: Arc<Self>) -> Router {
        let mut routes = Router::new();
        for rest in ["", "/", "/{*original}"] {
            routes = routes
                .route(&format!("{}{rest}", federation::ENDPOINT), any(federation::decide))
                .route(&format!("{}{rest}", allowlist::ENDPOINT), any(allowlist::decide));
        }
        routes.route("/v1/forwarding/check", post(forwarding::check)).route("/healthz", get("ok\n")).with_state(self)
    }
}
