//! One of Postern's objects, and its status.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::{self, LABEL, kubectl, report_teardown};
use crate::eventually;

/// An object that a test has applied. A cluster-scoped one is deleted on drop; the others go with their namespace.
pub struct Object {
    pub name: String,
    kind: &'static str,
    namespace: Option<String>,
}

impl Object {
    pub fn new(kind: &'static str, namespace: Option<&str>, name: &str) -> Self {
        Self { kind, name: name.into(), namespace: namespace.map(Into::into) }
    }

    pub fn manifest(&self, spec: Value) -> Value {
        let mut metadata = json!({"name": self.name, "labels": {LABEL: "true"}});
        if let Some(namespace) = &self.namespace {
            metadata["namespace"] = json!(namespace);
        }
        json!({"apiVersion": "postern.dev/v1alpha1", "kind": self.kind, "metadata": metadata, "spec": spec})
    }

    /// Creates or replaces the spec, without waiting.
    pub fn apply(&self, spec: Value) -> Result<()> {
        cluster::apply(&self.manifest(spec))
    }

    /// Creates or replaces the spec, and returns the moment that `kubectl wait` does.
    pub fn enforce(&self, spec: Value) -> Result<()> {
        self.apply(spec)?;
        self.wait_until_ready()
    }

    /// Merges `spec` into the spec, without waiting.
    pub fn patch(&self, spec: Value) -> Result<()> {
        self.kubectl("patch", &["--type=merge", "--patch", &json!({"spec": spec}).to_string()]).map(drop)
    }

    pub fn wait_until_ready(&self) -> Result<()> {
        self.kubectl("wait", &["--for=condition=Ready", "--timeout=60s"])
            .map(drop)
            .with_context(|| format!("status: {}", self.status().unwrap_or_default()))
    }

    /// Waits until Ready is False for this reason. Returns the status.
    pub fn wait_until_not_ready(&self, reason: &str) -> Result<Value> {
        eventually(|| {
            let status = self.status()?;
            let ready = Self::condition(&status, "Ready");
            ensure!(ready["status"] == "False" && ready["reason"] == reason, "expected {reason}: {status}");
            Ok(status)
        })
    }

    /// Waits until Ready is False with `NotEnforced`, and gives a cause and a remedy for this node. Returns the message.
    pub fn wait_until_not_enforced_on(&self, node: &str) -> Result<String> {
        eventually(|| {
            let status = self.status()?;
            let ready = Self::condition(&status, "Ready");
            ensure!(ready["status"] == "False" && ready["reason"] == "NotEnforced", "expected NotEnforced: {status}");
            let message = cluster::text(&ready["message"])?;
            ensure!(Self::gives_cause_and_remedy(message, node), "no cause and remedy for {node} in {message:?}");
            Ok(message.to_owned())
        })
    }

    /// Whether a message holds `node NAME: CAUSE: REMEDY`.
    pub fn gives_cause_and_remedy(message: &str, node: &str) -> bool {
        let parts = message.split_once(&format!("node {node}: ")).and_then(|(_, rest)| rest.split_once(": "));
        parts.is_some_and(|(cause, remedy)| !cause.is_empty() && !remedy.is_empty())
    }

    /// Waits until the condition Active has this reason.
    pub fn becomes(&self, reason: &str) -> Result<()> {
        eventually(|| {
            let status = self.status()?;
            let active = Self::condition(&status, "Active");
            ensure!(active["reason"] == reason && (active["status"] == "True") == (reason == "Active"), "{status}");
            Ok(())
        })
    }

    /// The condition of that type, or null.
    pub fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
        let mut conditions = status["conditions"].as_array().into_iter().flatten();
        conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
    }

    /// Whether a whole object says that it is Ready as it is now.
    pub fn is_ready(object: &Value) -> bool {
        let ready = Self::condition(&object["status"], "Ready");
        ready["status"] == "True" && ready["observedGeneration"] == object["metadata"]["generation"]
    }

    pub fn get(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl("get", &["--output=json"])?)?)
    }

    pub fn status(&self) -> Result<Value> {
        Ok(self.get()?["status"].take())
    }

    pub fn delete(&self) -> Result<()> {
        self.kubectl("delete", &["--ignore-not-found", "--wait=false"]).map(drop)
    }

    /// Runs `kubectl VERB KIND/NAME ARGUMENTS`.
    pub fn kubectl(&self, verb: &str, arguments: &[&str]) -> Result<String> {
        let object = format!("{}.postern.dev/{}", self.kind, self.name);
        let namespace = self.namespace.as_deref().unwrap_or("default");
        kubectl(&[&[verb, &object, "--namespace", namespace], arguments].concat())
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        if self.namespace.is_none() {
            report_teardown(self.delete());
        }
    }
}
