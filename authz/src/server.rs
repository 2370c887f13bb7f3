//! Connections: accepting them, bounding what each may cost, and ending them in good order.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::future::{Either, ok};
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use postern_policy::federation::Settings;
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::socket::Socket;
use crate::{Metrics, Mounted, Service, ServiceSettings, federation};

/// Room for a forwarded chain of RSA certificates beside a client's own headers.
const MAX_HEADER_BYTES: usize = 64 * 1024;
const MAX_HEADERS: usize = 200;
/// Gives descriptors time to come free when the process has run out of them.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Limits {
    /// How long a client may idle, or take over a handshake, a request's head or body, or reading an answer
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub client_timeout: Duration,
    /// How many connections are served at once. Further ones wait
    #[arg(long, value_name = "COUNT", default_value = "2048", value_parser = clap::value_parser!(u16).range(1..))]
    pub max_connections: u16,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (1..=3600).contains(seconds));
    seconds.map(Duration::from_secs).ok_or("expected a number from 1 to 3600")
}

pub struct Server {
    pub routes: Router,
    pub tls: Option<Arc<Mounted<ServerConfig>>>,
    pub limits: Limits,
    pub metrics: Metrics,
}

/// A server while it runs.
struct Running<S> {
    server: Server,
    shortcut: Option<Arc<Service<S>>>,
}

impl Server {
    pub async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
        match TcpListener::bind(address).await {
            // A kernel with IPv6 switched off has no `[::]`.
            Err(_) if address.ip().is_unspecified() => TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await,
            bound => bound,
        }
    }

    /// Serves until `stop` completes, and then answers the requests that have begun.
    pub async fn run(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        Running::<Settings> { server: self, shortcut: None }.run(listener, stop).await;
    }

    /// Like [`Self::run`], but federated requests go straight to `service`. The router costs more than a decision does.
    pub async fn run_for(
        self,
        service: Arc<Service<impl ServiceSettings>>,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) {
        Running { server: self, shortcut: Some(service) }.run(listener, stop).await;
    }
}

impl<S: ServiceSettings> Running<S> {
    async fn run(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let (stopping, stopped) = watch::channel(());
        let running = Arc::new(self);
        tokio::select! {
            () = running.accept(listener, stopped) => {}
            () = stop => {}
        }
        stopping.send_replace(());
        if timeout(running.server.limits.client_timeout, stopping.closed()).await.is_err() {
            tracing::warn!("ending with requests unanswered");
        }
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener, stopped: watch::Receiver<()>) {
        let places = Arc::new(Semaphore::new(self.server.limits.max_connections.into()));
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            let (stream, peer) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "accepting a connection failed");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let (running, stopped) = (Arc::clone(self), stopped.clone());
            tokio::spawn(async move {
                running.server.metrics.connections.inc();
                if let Err(cause) = running.connection(stream, peer, stopped).await {
                    running.server.metrics.count_dropped(cause);
                }
                running.server.metrics.connections.dec();
                drop(place);
            });
        }
    }

    async fn connection(&self, stream: TcpStream, peer: SocketAddr, stopped: watch::Receiver<()>) -> Result<(), Cause> {
        let client_timeout = self.server.limits.client_timeout;
        stream.set_nodelay(true).map_err(|_| "io")?;
        // hyper has no time limit on writing. This one also ends a client that keeps its window shut.
        SockRef::from(&stream).set_tcp_user_timeout(Some(client_timeout)).map_err(|_| "io")?;
        let socket = Socket { peer, client_timeout };
        let Some(tls) = &self.server.tls else { return self.http(stream, socket, stopped).await };
        let handshake = TlsAcceptor::from(Arc::clone(&tls.current())).accept(stream);
        let stream = timeout(client_timeout, handshake).await.map_err(|_| "timeout")?.map_err(|error| {
            tracing::warn!(peer = %peer.ip().to_canonical(), %error, "TLS handshake failed");
            "tls"
        })?;
        self.http(stream, socket, stopped).await
    }

    async fn http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        socket: Socket,
        mut stopped: watch::Receiver<()>,
    ) -> Result<(), Cause> {
        let routes = TowerToHyperService::new(self.server.routes.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| match &self.shortcut {
            Some(service) if federation::is_endpoint(request.uri().path()) => {
                Either::Left(ok(federation::answer(service, &request, Some(socket.peer.ip()))))
            }
            _ => {
                request.extensions_mut().insert(socket);
                Either::Right(routes.call(request))
            }
        });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(socket.client_timeout)
                .max_header_size(MAX_HEADER_BYTES)
                .max_headers(MAX_HEADERS)
                .serve_connection(TokioIo::new(stream), service)
        );
        let ended = tokio::select! {
            ended = &mut connection => ended,
            _ = stopped.changed() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        ended.map_err(|error| match error {
            _ if error.is_timeout() => "timeout",
            _ if error.is_parse_too_large() => "too_large",
            _ if error.is_parse() => "malformed",
            _ => "io",
        })
    }
}

/// Why a connection was dropped, as a metric's label.
type Cause = &'static str;
