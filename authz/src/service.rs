//! The endpoints, and what they answer from.

use std::sync::Arc;

use axum::Router;
use axum::routing::{any, get, post};
use postern_policy::federation::{Settings, SettingsFile, TokenKey, TrustHeader};

use crate::{Metrics, Mounted, Objects, allowlist, federation, forwarding};

/// A [`SettingsFile`], or the [`Settings`] that were the whole file in release 0.2.0.
pub trait ServiceSettings: Send + Sync + 'static {
    fn gate(&self) -> &Settings;

    fn overwritten_headers(&self) -> Option<&[TrustHeader]> {
        None
    }
}

impl ServiceSettings for Settings {
    fn gate(&self) -> &Settings {
        self
    }
}

impl ServiceSettings for SettingsFile {
    fn gate(&self) -> &Settings {
        &self.gate
    }

    fn overwritten_headers(&self) -> Option<&[TrustHeader]> {
        self.overwritten_headers.as_deref()
    }
}

pub struct Service<S = Settings> {
    pub settings: Arc<Mounted<S>>,
    pub key: Arc<Mounted<TokenKey>>,
    pub objects: Objects,
    pub metrics: Metrics,
}

impl<S: ServiceSettings> Service<S> {
    pub fn routes(self: Arc<Self>) -> Router {
        let mut routes = Router::new();
        for rest in ["", "/", "/{*original}"] {
            routes = routes
                .route(&format!("{}{rest}", federation::ENDPOINT), any(federation::decide::<S>))
                .route(&format!("{}{rest}", allowlist::ENDPOINT), any(allowlist::decide::<S>));
        }
        routes
            .route("/v1/forwarding/check", post(forwarding::check::<S>))
            .route("/healthz", get("ok\n"))
            .with_state(self)
    }
}
