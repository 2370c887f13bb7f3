//! The connection to the API server.

use std::time::Duration;

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::ConfigExt;
use kube::{Client, Config};
use tower::{BoxError, ServiceBuilder};

/// A connection that has been silent this long is probed, and probed again at the same interval.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const KEEP_ALIVE_PROBES: u32 = 3;
/// How long a connection attempt, or data that was sent, may go unanswered.
const TIMEOUT: Duration = Duration::from_secs(12);

/// A client that notices a dead connection within 15 seconds. A watch only listens, so without keep-alives it would
/// not learn that a NAT or a load balancer has forgotten it.
///
/// It never retries by itself. An API server that has just started answers "retry after 30 seconds" for the moment
/// that its caches need, and kube would wait that long in silence. Every caller has a shorter back-off.
pub async fn client() -> kube::Result<Client> {
    let mut config = Config::infer().await.map_err(kube::Error::InferConfig)?;
    config.default_retry = false;
    if config.proxy_url.is_some() {
        return Client::try_from(config);
    }

    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(Some(TIMEOUT));
    tcp.set_keepalive(Some(KEEP_ALIVE));
    tcp.set_keepalive_interval(Some(KEEP_ALIVE));
    tcp.set_keepalive_retries(Some(KEEP_ALIVE_PROBES));
    #[cfg(target_os = "linux")]
    tcp.set_tcp_user_timeout(Some(TIMEOUT));
    let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build(config.rustls_https_connector_with_connector(tcp)?);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, config.default_namespace))
}
