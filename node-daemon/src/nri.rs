//! The daemon as a plugin of the container runtime's Node Resource Interface.
//!
//! The runtime names each pod's network namespace as soon as it has made it, and asks before it creates a container. The
//! plugin runs apart from the main loop: it passes the pods on, and answers once the main loop has admitted that pod.

mod connection;
mod messages;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use postern_runtime::Key;
use prost::Message;
use tokio::net::UnixStream;
use tokio::sync::watch::{self, Receiver, Sender};

use self::connection::{Connection, Incoming};
use self::messages::*;

/// The name by which a runtime's configuration requires the plugin.
const NAME: &str = "postern";
/// Plugins are asked in the order of these two digits. This one changes no container, so any will do.
const INDEX: &str = "50";
const RECONNECT_INTERVAL: Duration = Duration::from_millis(250);
/// NRI's default, for a runtime that does not tell its own.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// A pod that has a network namespace of its own.
#[derive(Clone, Debug, PartialEq)]
pub struct RuntimePod {
    pub key: Key,
    pub uid: String,
    /// As the runtime names it, on the node.
    pub netns: PathBuf,
    /// Those that the API will show.
    pub addresses: Vec<IpAddr>,
    /// Whether it may have had a container.
    pub has_run: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Link {
    #[default]
    Connecting,
    Connected,
    /// With the reason. The pods are then those that the runtime told of last.
    Broken(String),
    /// See [`Joining::After`].
    Postponed(Key),
}

/// When the plugin may connect.
#[derive(Clone, Debug, PartialEq)]
pub enum Joining {
    NotYet,
    Now,
    /// Once this pod has stopped. containerd lets a plugin join only when no container is being stopped, and until then it
    /// starts and stops no other on the whole node.
    After(Key),
}

/// What the runtime has said.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RuntimeState {
    pub link: Link,
    /// By the ids of their sandboxes.
    pub pods: BTreeMap<String, RuntimePod>,
}

/// The pods whose containers may be created.
#[derive(Clone, Debug, PartialEq)]
pub enum Admitted {
    All,
    /// The ids of their sandboxes.
    Only(BTreeSet<String>),
}

/// The main loop's ends.
pub struct Runtime {
    pub state: Receiver<RuntimeState>,
    pub admitted: Sender<Admitted>,
    pub joining: Sender<Joining>,
}

struct Plugin {
    socket: PathBuf,
    /// Their pods never wait for the main loop.
    exempt_namespaces: BTreeSet<String>,
    state: Sender<RuntimeState>,
    admitted: Receiver<Admitted>,
    joining: Receiver<Joining>,
    timeout: Duration,
    /// The pods so far of a list that comes in several parts.
    listed: BTreeMap<String, RuntimePod>,
}

impl Runtime {
    /// The plugin stays connected for as long as the process lives.
    pub fn connect(socket: PathBuf, exempt_namespaces: BTreeSet<String>) -> Self {
        let (state, told) = watch::channel(RuntimeState::default());
        let (admit, admitted) = watch::channel(Admitted::Only(BTreeSet::new()));
        let (join, joining) = watch::channel(Joining::NotYet);
        let (timeout, listed) = (REQUEST_TIMEOUT, BTreeMap::new());
        tokio::spawn(Plugin { socket, exempt_namespaces, state, admitted, joining, timeout, listed }.run());
        Self { state: told, admitted: admit, joining: join }
    }
}

impl Plugin {
    async fn run(mut self) {
        loop {
            let joining = self.joining.borrow_and_update().clone();
            match joining {
                Joining::NotYet => {}
                Joining::After(pod) => self.set_link(Link::Postponed(pod)),
                Joining::Now => {
                    let Err(error) = self.serve().await;
                    self.set_link(Link::Broken(error.to_string()));
                }
            }
            // The main loop cuts the wait short when it allows the plugin to join.
            if let Ok(Err(_has_ended)) = tokio::time::timeout(RECONNECT_INTERVAL, self.joining.changed()).await {
                return;
            }
        }
    }

    fn set_link(&self, link: Link) {
        if self.state.send_if_modified(|state| std::mem::replace(&mut state.link, link.clone()) != link) {
            tracing::warn!(?link, socket = %self.socket.display(), "no connection to the runtime's NRI");
        }
    }

    async fn serve(&mut self) -> io::Result<std::convert::Infallible> {
        let mut connection = Connection::new(UnixStream::connect(&self.socket).await?);
        let payload = RegisterPluginRequest { plugin_name: NAME.into(), plugin_idx: INDEX.into() }.encode_to_vec();
        let (service, method) = ("nri.pkg.api.v1alpha1.Runtime".into(), "RegisterPlugin".into());
        connection.call(&Request { service, method, payload }).await?;
        self.listed.clear();
        loop {
            match connection.receive().await? {
                Incoming::Request(call, request) => connection.respond(call, &self.answer(&request).await?).await?,
                Incoming::Response(Response { status: Some(status), .. }) if status.code != 0 => {
                    return Err(io::Error::new(ErrorKind::ConnectionRefused, status.message));
                }
                Incoming::Response(_) => {}
            }
        }
    }

    async fn answer(&mut self, request: &Request) -> io::Result<Response> {
        let (body, mut response) = (request.payload.as_slice(), Response::default());
        match request.method.as_str() {
            "Configure" => response.payload = self.configure(&Message::decode(body)?).encode_to_vec(),
            "Synchronize" => response.payload = self.synchronize(Message::decode(body)?).encode_to_vec(),
            "RunPodSandbox" => self.note(RUN_POD_SANDBOX, PodRequest::decode(body)?.pod),
            "StopPodSandbox" | "RemovePodSandbox" => self.note(STOP_POD_SANDBOX, PodRequest::decode(body)?.pod),
            "StateChange" => {
                let StateChangeEvent { event, pod } = Message::decode(body)?;
                self.note(event, pod);
            }
            "CreateContainer" => response.status = self.admit(PodRequest::decode(body)?.pod).await.err(),
            "Shutdown" => {}
            method => response.status = Some(Status { code: UNIMPLEMENTED, message: format!("no method {method}") }),
        }
        Ok(response)
    }

    fn configure(&mut self, request: &ConfigureRequest) -> ConfigureResponse {
        let told = u64::try_from(request.request_timeout).ok().filter(|&milliseconds| milliseconds > 0);
        self.timeout = told.map_or(REQUEST_TIMEOUT, Duration::from_millis);
        let events = [RUN_POD_SANDBOX, STOP_POD_SANDBOX, REMOVE_POD_SANDBOX, CREATE_CONTAINER];
        ConfigureResponse {
            events: events.iter().map(|event| 1 << (event - 1)).sum(),
            // By default a runtime goes on without a plugin that has not answered.
            failure_policy: Some(FailurePolicy { fail_request: true, keep_connected: true }),
        }
    }

    fn synchronize(&mut self, request: SynchronizeRequest) -> SynchronizeResponse {
        self.listed.extend(request.pods.into_iter().filter_map(|pod| read(pod, true)));
        if !request.more {
            tracing::info!(pods = self.listed.len(), "connected to the runtime's NRI");
            self.state.send_replace(RuntimeState { link: Link::Connected, pods: std::mem::take(&mut self.listed) });
        }
        SynchronizeResponse { more: request.more }
    }

    fn note(&self, event: i32, pod: Option<PodSandbox>) {
        let Some(pod) = pod else { return };
        self.state.send_if_modified(|state| match event {
            RUN_POD_SANDBOX => read(pod, false).is_some_and(|(id, pod)| state.pods.insert(id, pod).is_none()),
            STOP_POD_SANDBOX | REMOVE_POD_SANDBOX => state.pods.remove(&pod.id).is_some(),
            _ => false,
        });
    }

    /// Refuses before the runtime would give up waiting. The kubelet then tries again.
    async fn admit(&mut self, pod: Option<PodSandbox>) -> Result<(), Status> {
        let Some((id, pod)) = pod.and_then(|pod| read(pod, true)) else { return Ok(()) };
        if self.exempt_namespaces.contains(&pod.key.namespace) {
            return Ok(());
        }
        self.state.send_if_modified(|state| {
            !state.pods.contains_key(&id) && state.pods.insert(id.clone(), pod.clone()).is_none()
        });
        let admits = |admitted: &Admitted| !matches!(admitted, Admitted::Only(ids) if !ids.contains(&id));
        if !matches!(tokio::time::timeout(self.timeout * 3 / 4, self.admitted.wait_for(admits)).await, Ok(Ok(_))) {
            let message = format!("Postern's rules for the pod {} are not in force yet; see their status", pod.key);
            return Err(Status { code: FAILED_PRECONDITION, message });
        }
        let run = |known: &mut RuntimePod| !std::mem::replace(&mut known.has_run, true);
        self.state.send_if_modified(|state| state.pods.get_mut(&id).is_some_and(run));
        Ok(())
    }
}

/// With its id. `None` for a pod on the host's network, and for one whose network is gone.
fn read(pod: PodSandbox, has_run: bool) -> Option<(String, RuntimePod)> {
    let network = pod.linux?.namespaces.into_iter().find(|it| it.kind == "network" && !it.path.is_empty())?;
    let addresses = pod.ips.iter().filter_map(|address| address.parse().ok()).collect();
    let key = Key::new(&pod.namespace, &pod.name);
    Some((pod.id, RuntimePod { key, uid: pod.uid, netns: network.path.into(), addresses, has_run }))
}
