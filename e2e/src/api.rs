//! Plain requests to the API server, for when `kubectl` is too slow: to time a write, or to make thousands.

use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::{AsyncBufReadExt, StreamExt, TryStreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{Method, Request};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};
use tokio::task::AbortHandle;

use crate::cluster::{enter_network, state_dir};

const API_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Call {
    method: Method,
    path: String,
    headers: Vec<(&'static str, String)>,
    body: String,
}

/// Where objects like this one are.
fn collection(object: &Value) -> String {
    let [version, kind, namespace] = [&object["apiVersion"], &object["kind"], &object["metadata"]["namespace"]]
        .map(|field| field.as_str().unwrap_or_default());
    let root = if version == "v1" { "api" } else { "apis" };
    let namespace = if namespace.is_empty() { String::new() } else { format!("/namespaces/{namespace}") };
    format!("/{root}/{version}{namespace}/{}s", kind.to_lowercase().replace("policy", "policie"))
}

fn path(object: &Value) -> String {
    format!("{}/{}", collection(object), object["metadata"]["name"].as_str().unwrap_or_default())
}

impl Call {
    fn new(method: Method, path: String, form: &str, body: Option<&Value>) -> Self {
        let headers = vec![(CONTENT_TYPE.as_str(), format!("application/{form}"))];
        Self { method, path, headers, body: body.map(Value::to_string).unwrap_or_default() }
    }

    pub fn create(object: &Value) -> Self {
        Self::new(Method::POST, collection(object), "json", Some(object))
    }

    /// Merges the object into the stored one.
    pub fn patch(object: &Value) -> Self {
        Self::new(Method::PATCH, path(object), "merge-patch+json", Some(object))
    }

    pub fn patch_status(object: &Value) -> Self {
        Self { path: path(object) + "/status", ..Self::patch(object) }
    }

    pub fn apply(object: &Value) -> Self {
        Self::new(Method::PATCH, path(object) + "?fieldManager=e2e&force=true", "apply-patch+yaml", Some(object))
    }

    pub fn delete(object: &Value) -> Self {
        Self::new(Method::DELETE, path(object), "json", None)
    }

    /// Lists the objects of this one's kind and namespace.
    pub fn list(like: &Value) -> Self {
        Self::new(Method::GET, collection(like), "json", None)
    }

    pub fn with_header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.to_owned()));
        self
    }

    fn request(&self) -> Result<Request<Vec<u8>>> {
        let request = Request::builder().method(&self.method).uri(&self.path);
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        Ok(request.body(self.body.clone().into_bytes())?)
    }

    async fn send(self, client: Client) -> Result<String> {
        let answer =
            async { anyhow::Ok(tokio::time::timeout(API_TIMEOUT, client.request_text(self.request()?)).await??) };
        answer.await.with_context(|| format!("{} {}", self.method, self.path))
    }
}

/// It dials from the control plane's own network, so that no relay adds to what is timed.
pub struct Api {
    client: Client,
    runtime: Runtime,
}

impl Api {
    pub fn connect() -> Result<Self> {
        let enter = || enter_network("control-plane").expect("the cluster is up, and this is root");
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().on_thread_start(enter).build()?;
        let client = runtime.block_on(async {
            let stored = Kubeconfig::read_from(state_dir().join("kubeconfig"))?;
            let mut config = Config::from_custom_kubeconfig(stored, &KubeConfigOptions::default()).await?;
            (config.cluster_url, config.proxy_url) = ("https://127.0.0.1:6443".parse()?, None);
            config.default_retry = false;
            anyhow::Ok(Client::try_from(config)?)
        })?;
        Ok(Self { client, runtime })
    }

    fn run<T: Send + 'static>(&self, task: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        self.runtime.block_on(self.runtime.spawn(task))?
    }

    pub fn send(&self, call: Call) -> Result<Value> {
        Ok(serde_json::from_str(&self.run(call.send(self.client.clone()))?)?)
    }

    pub fn send_all(&self, calls: impl IntoIterator<Item = Call>, at_once: usize) -> Result<()> {
        let (calls, client) = (stream::iter(Vec::from_iter(calls)), self.client.clone());
        let answers = calls.map(move |call| call.send(client.clone())).buffer_unordered(at_once);
        self.run(answers.try_for_each(|_| std::future::ready(Ok(()))))
    }

    /// Watches the objects of this one's kind and namespace, or just the one if it has a name. Those that exist come first.
    pub fn watch(&self, like: &Value) -> Result<Watch> {
        let only = like["metadata"]["name"].as_str().map(|name| format!("&fieldSelector=metadata.name%3D{name}"));
        let path = format!("{}?watch=true{}", collection(like), only.unwrap_or_default());
        let (request, client) = (Call { path, ..Call::list(like) }.request()?, self.client.clone());
        let (sender, events) = mpsc::channel();
        let task = self.runtime.spawn(async move {
            let mut lines = std::pin::pin!(client.request_stream(request).await?.lines());
            while let Some(line) = lines.try_next().await? {
                sender.send((Instant::now(), line))?;
            }
            anyhow::Ok(())
        });
        Ok(Watch { events, task: task.abort_handle() })
    }
}

pub struct Watch {
    events: Receiver<(Instant, String)>,
    task: AbortHandle,
}

impl Watch {
    /// The next state that is `wanted`, and when it arrived. It fails when the watch ends, or is silent for a minute.
    pub fn until(&self, wanted: impl Fn(&Value) -> bool) -> Result<(Instant, Value)> {
        loop {
            let (arrived, line) = self.events.recv_timeout(API_TIMEOUT).context("waiting for the watch")?;
            let object = serde_json::from_str::<Value>(&line)?["object"].take();
            if wanted(&object) {
                return Ok((arrived, object));
            }
        }
    }

    /// The states that have arrived since the last call.
    pub fn arrived(&self) -> Result<Vec<Value>> {
        self.events.try_iter().map(|(_, line)| Ok(serde_json::from_str::<Value>(&line)?["object"].take())).collect()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.abort();
    }
}
