//! A fresh namespace for one test, and what the test puts into it.

use std::net::{IpAddr, SocketAddr};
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
        Self::with(purpose, json!({}), |_| Vec::new())
    }

    /// A namespace with these further labels, whose first objects are written right after it.
    pub fn with(purpose: &str, mut labels: Value, objects: impl FnOnce(&Self) -> Vec<Value>) -> Result<Self> {
        let uid = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed);
        let tenant = Self { name: format!("{purpose}-{uid}"), uid };
        labels[LABEL] = json!("true");
        let mut items = vec![
            json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": tenant.name, "labels": labels}}),
            json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": tenant.name}}),
        ];
        items.extend(objects(&tenant));
        apply(&json!({"apiVersion": "v1", "kind": "List", "items": items}))?;
        Ok(tenant)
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

    /// Lets the pods that [`Self::lingering`] describes end. The kubelet does not shorten a grace period that has begun.
    pub fn release_lingering_pods(&self) -> Result<()> {
        crate::eventually(|| {
            self.kubectl(&["delete", "deployments,replicasets,pods", "--all", "--wait=false"])?;
            let left = self.kubectl(&["get", "pods", "--output=name"])?;
            for pod in left.lines() {
                // It may have ended already.
                self.kubectl(&["exec", pod, "--", "touch", "/tmp/released"]).ok();
            }
            anyhow::ensure!(left.is_empty(), "{left}");
            Ok(())
        })
    }

    /// The manifest of a pod that goes on running `program` while it shuts down, for up to ten minutes.
    pub fn lingering(&self, name: &str, node: &str, program: &str) -> Value {
        let mut pod = self.pod_manifest(name, node);
        pod["spec"]["terminationGracePeriodSeconds"] = json!(600);
        let script = format!("{program} & until [ -e /tmp/released ]; do sleep 0.2; done");
        pod["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
        pod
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

    pub fn service_manifest(&self, name: &str, spec: Value) -> Value {
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": name, "namespace": self.name}, "spec": spec})
    }

    /// Returns the Service as it is stored.
    pub fn service(&self, name: &str, spec: Value) -> Result<Value> {
        apply(&self.service_manifest(name, spec))?;
        cluster::get(&["service", name, "--namespace", &self.name])
    }

    /// Makes a Service that is an alias of `target`. Returns its full name.
    pub fn alias(&self, name: &str, target: &str) -> Result<String> {
        self.service(name, json!({"type": "ExternalName", "externalName": target}))?;
        Ok(format!("{name}.{}.svc.cluster.local", self.name))
    }

    /// Makes a Service of the type NodePort whose one endpoint is an IPv4 address that is no pod's. Returns the node port.
    pub fn node_port_to(&self, name: &str, endpoint: SocketAddr) -> Result<u16> {
        let service = self.service(name, json!({"type": "NodePort", "ports": [{"port": 80}]}))?;
        apply(&json!({
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": {"name": name, "namespace": self.name, "labels": {"kubernetes.io/service-name": name}},
            "addressType": "IPv4",
            "endpoints": [{"addresses": [endpoint.ip()]}],
            "ports": [{"name": "", "port": endpoint.port()}],
        }))?;
        Ok(serde_json::from_value(service["spec"]["ports"][0]["nodePort"].clone())?)
    }

    /// A pod that is a DNS server on port 5353, and says that `name` has `address`.
    pub fn liar(&self, node: &str, name: &str, address: IpAddr) -> Result<Pod> {
        let record = json!({"addresses": [address], "ttl": 300});
        let script =
            format!("mkdir /zone; echo '{record}' >/zone/{name}; exec probe dns --listen 0.0.0.0:5353 --records /zone");
        let mut manifest = self.pod_manifest("liar", node);
        manifest["spec"]["containers"][0]["command"] = json!(["sh", "-ec", script]);
        self.start_pod(&manifest)
    }

    /// The Service that sends what is meant for port 53 of `resolver` to the [`Self::liar`].
    pub fn hijack_manifest(&self, resolver: IpAddr) -> Value {
        let port = json!({"port": 53, "targetPort": 5353, "protocol": "UDP"});
        self.service_manifest("liar", json!({"selector": {"app": "liar"}, "externalIPs": [resolver], "ports": [port]}))
    }

    /// Puts a Service, named after the pod, in front of one of its TCP ports. Returns the ClusterIPs.
    pub fn expose(&self, pod: &Pod, port: u16) -> Result<[IpAddr; 2]> {
        let spec =
            json!({"selector": {"app": pod.name}, "ipFamilyPolicy": "RequireDualStack", "ports": [{"port": port}]});
        apply(&self.service_manifest(&pod.name, spec))?;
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
