//! A fresh namespace for one test, and what the test puts into it.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::Result;
use serde_json::{Value, json};

use crate::cluster::{self, LABEL, apply, both_families, report_teardown};
use crate::{Caller, Object, Server};

/// Starts at random, to stay clear of what an interrupted run has left.
static NEXT_NUMBER: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random_range(10_000..60_000)));

pub struct Tenant {
    pub name: String,
    /// A UID that no other test uses. It becomes the tenant's with [`Tenant::claim_uid`].
    pub uid: u32,
}

pub struct Pod {
    caller: Caller,
    namespace: String,
    pub name: String,
    pub addresses: [IpAddr; 2],
}

impl Tenant {
    pub fn new(purpose: &str) -> Result<Self> {
        let uid = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
        let name = format!("{purpose}-{uid}");
        apply(&json!({"apiVersion": "v1", "kind": "List", "items": [
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": {LABEL: "true"}}},
            {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": name}},
        ]}))?;
        Ok(Self { name, uid })
    }

    /// Waits until the namespaces of earlier tests are gone.
    pub fn wait_until_none_is_left() -> Result<()> {
        cluster::kubectl(&["delete", "namespaces", "--selector", LABEL, "--timeout=60s"]).map(drop)
    }

    pub fn principal(&self) -> String {
        format!("tenant:{}", self.name)
    }

    pub fn kubectl(&self, arguments: &[&str]) -> Result<String> {
        cluster::kubectl(&[&["--namespace", &self.name], arguments].concat())
    }

    /// The `Tenant` object, not yet applied.
    pub fn object(&self) -> Object {
        Object::new("Tenant", None, &self.name)
    }

    /// Gives the tenant its UID on every node, for as long as the object lives. Returns that user on one node too.
    pub fn claim_uid(&self, node: &str) -> Result<(Object, Caller)> {
        let object = self.object();
        object.enforce(json!({"uid": self.uid}))?;
        Ok((object, Caller::on_host(node, self.uid)?))
    }

    /// An egress rule, not yet applied.
    pub fn rule(&self, name: &str) -> Object {
        Object::new("TenantEgressRule", Some(&self.name), name)
    }

    /// An egress rule that is Ready.
    pub fn allow(&self, name: &str, spec: Value) -> Result<Object> {
        let rule = self.rule(name);
        rule.enforce(spec)?;
        Ok(rule)
    }

    /// A forwarding policy that is Ready and applies to this tenant alone.
    pub fn govern(&self, name: &str, spec: Value) -> Result<Object> {
        let policy = Object::new("ForwardingPolicy", None, &format!("{}-{name}", self.name));
        policy.enforce(self.scoped(spec))?;
        Ok(policy)
    }

    /// Limits a forwarding policy's spec to this tenant.
    pub fn scoped(&self, mut spec: Value) -> Value {
        spec["appliesTo"] = json!([self.principal()]);
        spec
    }

    /// The manifest of an idle pod with the probe in it.
    pub fn pod_manifest(&self, name: &str, node: &str) -> Value {
        json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "namespace": self.name, "labels": {"app": name}},
            "spec": {
                "nodeName": node,
                "restartPolicy": "Never",
                "automountServiceAccountToken": false,
                "terminationGracePeriodSeconds": 0,
                "containers": [{"name": "probe", "image": "postern-probe:dev", "imagePullPolicy": "Never"}],
            },
        })
    }

    pub fn pod(&self, name: &str, node: &str) -> Result<Pod> {
        self.start_pod(&self.pod_manifest(name, node))
    }

    pub fn start_pod(&self, manifest: &Value) -> Result<Pod> {
        let name = cluster::text(&manifest["metadata"]["name"])?;
        apply(manifest)?;
        let output = "--output=jsonpath={.status.podIPs[*].ip}";
        let addresses = self.kubectl(&["wait", "pod", name, "--for=condition=Ready", "--timeout=60s", output])?;
        Ok(Pod {
            caller: Caller::in_pod(&self.name, name)?,
            namespace: self.name.clone(),
            name: name.into(),
            addresses: both_families(&addresses)?,
        })
    }

    /// The addresses that a pod's status lists.
    pub fn addresses_of(&self, pod: &str) -> Result<[IpAddr; 2]> {
        both_families(&self.kubectl(&["get", "pod", pod, "--output=jsonpath={.status.podIPs[*].ip}"])?)
    }

    /// Puts a Service, named after the pod, in front of one of its TCP ports. Returns the ClusterIPs.
    pub fn expose(&self, pod: &Pod, port: u16) -> Result<[IpAddr; 2]> {
        apply(&json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": {"name": pod.name, "namespace": self.name},
            "spec": {"selector": {"app": pod.name}, "ipFamilyPolicy": "RequireDualStack", "ports": [{"port": port}]},
        }))?;
        both_families(&self.kubectl(&["get", "service", &pod.name, "--output=jsonpath={.spec.clusterIPs[*]}"])?)
    }
}

impl Drop for Tenant {
    /// The namespace controller takes seconds to start on a namespace, during which its rules would stay in force.
    fn drop(&mut self) {
        report_teardown(self.kubectl(&["delete", "pods,tenantegressrules", "--all", "--wait=false"]));
        report_teardown(cluster::kubectl(&["delete", "namespace", &self.name, "--ignore-not-found", "--wait=false"]));
    }
}

impl Pod {
    pub fn serve(&self) -> Result<Server> {
        Server::start(Caller::in_pod(&self.namespace, &self.name)?, 0)
    }

    /// The ID of its container's first process, as its node knows it.
    pub fn pid(&self) -> Result<String> {
        let pod = cluster::get(&["pod", &self.name, "--namespace", &self.namespace])?;
        let container = cluster::text(&pod["status"]["containerStatuses"][0]["containerID"])?;
        cluster::container_pid(cluster::text(&pod["spec"]["nodeName"])?, container.trim_start_matches("containerd://"))
    }

    pub fn exec(&self, command: &[&str]) -> Result<String> {
        cluster::kubectl(&[&["exec", "--namespace", &self.namespace, &self.name, "--"], command].concat())
    }
}

impl Deref for Pod {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}
