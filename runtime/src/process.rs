//! Logs, probes, metrics and signals.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormat {
    Json,
    Text,
}

#[derive(Debug, clap::Args)]
#[group(id = "process")]
pub struct Options {
    /// How log lines are written
    #[arg(long, env = "POSTERN_LOG_FORMAT", default_value = "json")]
    log_format: LogFormat,
    /// What is logged: a level, or a filter such as `info,kube=debug`
    #[arg(long, env = "POSTERN_LOG_LEVEL", default_value = "info")]
    log_level: String,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, env = "POSTERN_LISTEN", default_value = "[::]:8080")]
    listen: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("reading --log-level")]
    LogLevel(#[from] tracing_subscriber::filter::ParseError),
    #[error("listening on {0}")]
    Listen(SocketAddr, #[source] io::Error),
    #[error("handling signals")]
    Signals(#[source] io::Error),
}

/// What `/readyz` answers. It starts as not ready.
#[derive(Clone, Debug, Default)]
pub struct Readiness(Arc<AtomicBool>);

impl Readiness {
    pub fn set(&self, ready: bool) {
        self.0.store(ready, Ordering::Relaxed);
    }

    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl Options {
    pub fn start_logging(&self) -> Result<(), StartError> {
        let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::try_new(&self.log_level)?);
        match self.log_format {
            LogFormat::Json => logs.json().flatten_event(true).init(),
            LogFormat::Text => logs.with_ansi(io::stdout().is_terminal()).init(),
        }
        Ok(())
    }

    /// Serves the probes and metrics in the background.
    pub async fn serve(&self, metrics: Registry, readiness: Readiness) -> Result<(), StartError> {
        let metrics = Arc::new(metrics);
        let scrape = async move || {
            let mut text = String::new();
            prometheus_client::encoding::text::encode(&mut text, &metrics)
                .map(|()| {
                    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
                })
                .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        };
        let ready = async move || {
            if readiness.get() { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, "starting\n") }
        };
        let routes =
            Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(scrape));
        let listener = match TcpListener::bind(self.listen).await {
            // A kernel with IPv6 switched off has no `[::]`.
            Err(_) if self.listen.ip().is_unspecified() => TcpListener::bind(("0.0.0.0", self.listen.port())).await,
            bound => bound,
        };
        tokio::spawn(
            axum::serve(listener.map_err(|error| StartError::Listen(self.listen, error))?, routes).into_future(),
        );
        Ok(())
    }
}

/// Completes on SIGTERM or SIGINT, also on one that arrives before it is first polled.
pub fn terminated() -> Result<impl Future<Output = ()>, StartError> {
    let mut terminate = signal(SignalKind::terminate()).map_err(StartError::Signals)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(StartError::Signals)?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("shutting down");
    })
}
