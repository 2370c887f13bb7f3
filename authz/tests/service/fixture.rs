//! A running service, and the objects that it knows.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use jiff::Timestamp;
use postern_authz::{Feed, Limits, Metrics, Mounted, Server, Service, TlsFiles};
use postern_policy::SecretKey;
use postern_policy::federation::TokenKey;
use postern_runtime::{Change, Key};
use prometheus_client::registry::Registry;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;

pub const INSTANCE: &str = "5b0c7e52-6f43-4a39-9d6e-0c2f6f1d7a10";
pub const NETWORK: &str = "019fab12-3456-7890-abcd-ef0123456789";
pub const LIMITS: Limits = Limits { client_timeout: Duration::from_secs(30), max_connections: 64 };
const KEY: [u8; 32] = [7; 32];

pub struct Running {
    pub address: SocketAddr,
    pub routes: Router,
    pub feed: Feed,
    pub files: TempDir,
    pub runtime: Runtime,
    /// Dropping it stops the server as a signal would.
    pub stop: Option<oneshot::Sender<()>>,
    registry: Registry,
}

pub fn merged(mut base: Value, changes: Value) -> Value {
    let fields = changes.as_object().expect("changes are an object").clone();
    base.as_object_mut().expect("the base is an object").extend(fields);
    base
}

/// Settings that trust 127.0.0.1 and have a route for each scope.
pub fn settings(changes: Value) -> String {
    let routes = json!([
        {"path": "/api/{namespace}/{kind}/{id}/migrate", "scope": "migrate"},
        {"path": "/api/{namespace}/{kind}/{id}/admin", "scope": "admin"},
        {"path": "/api/{namespace}/{kind}/{id}"},
        {"path": "/api/{namespace}/{kind}"},
    ]);
    merged(json!({"trustedProxies": ["127.0.0.1"], "routes": routes}), changes).to_string()
}

/// An object as the API server would send it, made just now.
pub fn object<T: DeserializeOwned>(kind: &str, metadata: Value, spec: Value, status: Value) -> T {
    let metadata = merged(json!({"creationTimestamp": Timestamp::now()}), metadata);
    let all = json!({"apiVersion": "postern.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec, "status": status});
    serde_json::from_value(all).expect("the object fits its type")
}

impl Running {
    pub fn start(changes: Value) -> Self {
        Self::start_with(changes, &TlsFiles::default(), LIMITS)
    }

    pub fn start_with(changes: Value, tls: &TlsFiles, limits: Limits) -> Self {
        let files = TempDir::new().expect("a scratch folder");
        let (settings_file, key_file) = (files.path().join("settings.yaml"), files.path().join("tokenKey"));
        fs::write(&settings_file, settings(changes)).expect("writing the settings");
        fs::write(&key_file, SecretKey::new(KEY).reveal() + "\n").expect("writing the key");

        let mut registry = Registry::with_prefix("postern");
        let metrics = Metrics::register(&mut registry);
        let mut feed = Feed::new(&metrics);
        feed.change_grants(Change::Replace(vec![]));
        feed.change_bridges(Change::Replace(vec![]));
        assert!(feed.objects().is_none(), "objects were handed out before the policies had been listed");
        feed.change_policies(Change::Replace(vec![]));
        let service = Service {
            settings: Mounted::settings_file(&settings_file).expect("good settings"),
            key: Mounted::token_key(&key_file).expect("a good key"),
            objects: feed.objects().expect("synced caches"),
            metrics: metrics.clone(),
        };
        let tls = tls.load().expect("good TLS files");
        service.settings.keep_current(&metrics);
        service.key.keep_current(&metrics);
        tls.iter().for_each(|tls| tls.keep_current(&metrics));

        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime");
        let listener = runtime.block_on(Server::listen(([127, 0, 0, 1], 0).into())).expect("a free port");
        let address = listener.local_addr().expect("a bound socket");
        let (service, (stop, stopped)) = (Arc::new(service), oneshot::channel());
        let routes = Arc::clone(&service).routes();
        let server = Server { routes: routes.clone(), tls, limits, metrics };
        runtime.spawn(server.run_for(service, listener, async { stopped.await.unwrap_or_default() }));
        Self { address, routes, feed, files, runtime, stop: Some(stop), registry }
    }

    /// Lets `partner` read `skill-x` of `acme`, apart from `changes`. Returns the token.
    pub fn grant(&mut self, name: &str, changes: Value) -> String {
        self.grant_with(name, json!({}), changes, Value::Null)
    }

    pub fn grant_with(&mut self, name: &str, metadata: Value, changes: Value, status: Value) -> String {
        let uid = format!("5d1f3c0a-8a52-4c1e-9f0b-{name:0>12}");
        let metadata = merged(json!({"namespace": "acme", "name": name, "uid": uid}), metadata);
        let token = TokenKey(SecretKey::new(KEY)).token(metadata["uid"].as_str().expect("a UID"));
        let spec = json!({
            "peer": "partner", "remoteSubject": "ops@partner",
            "resourceKind": "skill", "resourceId": "skill-x", "permissionScopes": ["read"],
        });
        let grant = Feed::grant(object("FederationGrant", metadata, merged(spec, changes), status));
        self.feed.change_grants(Change::Upsert(Key::new("acme", name), grant));
        token.reveal().to_owned()
    }

    /// An Active bridge of `partner` to [`NETWORK`], apart from `changes`, that the operator has applied.
    pub fn bridge(&mut self, name: &str, changes: Value) {
        self.bridge_reported(name, changes, Some("Applied"));
    }

    pub fn bridge_reported(&mut self, name: &str, changes: Value, reason: Option<&str>) {
        let spec = merged(json!({"peer": "partner", "networkId": NETWORK, "state": "Active"}), changes);
        let ready = reason.map(|reason| {
            let status = if reason == "Applied" { "True" } else { "False" };
            json!({"type": "Ready", "status": status, "reason": reason, "message": "", "lastTransitionTime": Timestamp::now()})
        });
        let metadata = json!({"name": name, "creationTimestamp": "2026-01-01T00:00:00Z"});
        let bridge = object("NetworkBridge", metadata, spec, json!({"conditions": ready.as_slice()}));
        self.feed.change_bridges(Change::Upsert(Key::global(name), bridge));
    }

    /// The value of one series, such as `connections` or `objects{kind="NetworkBridge"}`.
    pub fn metric(&self, series: &str) -> i64 {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("encoding to a string");
        let prefix = format!("postern_authz_{series} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).unwrap_or(0)
    }
}
