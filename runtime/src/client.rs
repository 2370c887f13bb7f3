//! The connection to the API server.

use kube::{Client, Config};

/// A client that never retries by itself. An API server that has just started answers "retry after 30 seconds" for the
/// moment that its caches need, and kube would wait that long in silence. Every caller has a shorter back-off.
pub async fn client() -> kube::Result<Client> {
    let mut config = Config::infer().await.map_err(kube::Error::InferConfig)?;
    config.default_retry = false;
    Client::try_from(config)
}
