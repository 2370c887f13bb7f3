//! A proxy with its example configuration, an API behind it, and a decision service with the example's values.
//!
//! Each proxy needs other settings, so each site runs its own copy of the chart's decision service. The proxy's hosts
//! file leads it there, and no example file is changed.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use postern_e2e::cluster::{self, apply, helm, program, repository, run};
use postern_e2e::postern::NAMESPACE;
use postern_e2e::{Pod, Tenant, eventually};
use serde_json::{Value, json};

use super::curl::Curl;
use super::pki::{Authority, Identity};
use super::{INSTANCE, decision_pods, locate, skill_x};

/// On this port the examples name the network, and on the other they name none.
pub const BRIDGED: u16 = 8443;
pub const PUBLIC: u16 = 9443;
const AUTHZ_NAME: &str = "postern-authz.postern-system.svc";
const PUBLIC_NAME: &str = "federation.example";

pub struct Site {
    pub pod: Pod,
    pub tenant: Tenant,
    /// Signs the proxy's public certificate and its clients'.
    pub partners: Authority,
    /// The peer's instance that the tests' grants name.
    pub instance: Identity,
    /// The proxy's identity towards the decision service.
    pub hop: Identity,
    _internal: Authority,
}

impl Site {
    pub fn start(proxy: &str) -> Result<Self> {
        let example = repository().join("examples/proxies").join(proxy);
        Self::start_with(proxy, &example, &example.join("values.yaml"))
    }

    /// `config` is a folder with the proxy's files, and `values` a file for the chart.
    pub fn start_with(proxy: &str, config: &Path, values: &Path) -> Result<Self> {
        let tenant = Tenant::new(proxy)?;
        let (internal, partners) = (Authority::new()?, Authority::new()?);
        let hop = internal.issue("proxy", "DNS:proxy")?;
        internal.issue("authz", &format!("DNS:{AUTHZ_NAME}"))?.store(&tenant, "postern-authz-tls")?;
        hop.store(&tenant, "authz")?;
        partners.issue("public", &format!("DNS:{PUBLIC_NAME}"))?.store(&tenant, "public")?;
        let instance =
            partners.issue("instance", &format!("DNS:node.partner.example,URI:powernode://instance/{INSTANCE}"))?;

        apply(&copy_decision_service(&tenant, &["--values", &values.to_string_lossy()])?)?;
        let authz =
            tenant.kubectl(&["get", "service", "postern-authz", "--output=jsonpath={.spec.clusterIP}"])?.parse()?;
        let api = repository().join("e2e/tests/cluster/decisions/api.conf");
        let [config, api] = [config, &api].map(|path| format!("--from-file={}", path.display()));
        tenant.kubectl(&["create", "configmap", "config", &config, &api])?;
        let pod = tenant.start_pod(&pod_manifest(&tenant, proxy, authz)?)?;
        Ok(Self { pod, tenant, partners, instance, hop, _internal: internal })
    }

    /// The instance reads `skill-x`, from `source`, at this address of the proxy.
    pub fn request(&self, source: IpAddr, proxy: SocketAddr, token: &str) -> Curl {
        let request = Curl::new(&self.url(&skill_x(&self.tenant))).set("connect-to", format!("::{proxy}"));
        presenting(
            &request.set("interface", source).token(token).set("cacert", self.instance.authority.display()),
            &self.instance,
        )
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{PUBLIC_NAME}{path}")
    }

    /// A call to the decision service, past the proxy and with no certificate.
    pub fn bypass(&self) -> Result<Curl> {
        let call = Curl::new(&format!("https://{AUTHZ_NAME}/healthz")).set("cacert", self.hop.authority.display());
        Ok(call.set("connect-to", format!("::{}", decision_pod(&self.tenant)?.1)))
    }
}

pub fn presenting(request: &Curl, identity: &Identity) -> Curl {
    request.set("cert", identity.certificate.display()).set("key", identity.key.display())
}

/// Runs one replica in the tenant's namespace. Returns the binding, not yet applied, that lets it watch the cluster.
pub fn copy_decision_service(tenant: &Tenant, helm_flags: &[&str]) -> Result<Value> {
    let name = &tenant.name;
    let key = cluster::get(&["secret", "postern-authz", "--namespace", NAMESPACE])?["data"].take();
    let metadata = json!({"name": "postern-authz", "namespace": name});
    apply(&json!({"apiVersion": "v1", "kind": "List", "items": [
        {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": key},
        {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata},
    ]}))?;
    let [chart, image] =
        ["charts/postern", "e2e/cluster/config/values.yaml"].map(|path| repository().join(path).display().to_string());
    let template = ["template", &chart, "--namespace", name, "--values", &image, "--show-only=templates/authz.yaml"];
    let manifests = helm(&[&template[..], &["--set=authz.replicas=1"], helm_flags].concat())?;
    run(program("kubectl").args(["create", "--filename=-"]), &manifests)?;

    let uid = cluster::get(&["namespace", name])?["metadata"]["uid"].take();
    Ok(json!({
        "apiVersion": "rbac.authorization.k8s.io/v1",
        "kind": "ClusterRoleBinding",
        "metadata": {"name": name, "ownerReferences": [{"apiVersion": "v1", "kind": "Namespace", "name": name, "uid": uid}]},
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": "postern-authz"},
        "subjects": [{"kind": "ServiceAccount", "name": "postern-authz", "namespace": name}],
    }))
}

/// The name and address of that replica, ready or not.
pub fn decision_pod(tenant: &Tenant) -> Result<(String, SocketAddr)> {
    eventually(|| locate(decision_pods(&tenant.name)?.first().context("no pod yet")?))
}

/// The programs and their libraries are the machine's, since no image can be pulled.
fn pod_manifest(tenant: &Tenant, proxy: &str, authz: IpAddr) -> Result<Value> {
    let programs = run(&mut Command::new(repository().join("scripts/proxies.sh")), "")?;
    let mut volumes = vec![
        ("/etc/federation/config", json!({"name": "config", "configMap": {"name": "config"}})),
        ("/etc/federation/public", json!({"name": "public", "secret": {"secretName": "public"}})),
        ("/etc/federation/authz", json!({"name": "authz", "secret": {"secretName": "authz"}})),
        ("/proxies", json!({"name": "proxies", "hostPath": {"path": programs.trim()}})),
    ];
    for folder in ["/lib", "/lib64"].into_iter().filter(|folder| Path::new(folder).exists()) {
        volumes.push((folder, json!({"name": &folder[1..], "hostPath": {"path": folder}})));
    }
    let mounts =
        volumes.iter().map(|(path, volume)| json!({"name": volume["name"], "mountPath": path, "readOnly": true}));
    let container = |name: &str, command: &str| {
        json!({
            "name": name, "image": "postern-probe:dev", "imagePullPolicy": "Never",
            "command": command.split(' ').collect::<Vec<_>>(), "volumeMounts": mounts.clone().collect::<Vec<_>>(),
        })
    };
    let command = match proxy {
        "traefik" => "/proxies/traefik --configFile=/etc/federation/config/traefik.yaml",
        "nginx" => "/proxies/nginx -c /etc/federation/config/nginx.conf -e stderr",
        _ => "/proxies/envoy --config-path /etc/federation/config/envoy.yaml --concurrency 1 --disable-hot-restart",
    };
    let api = container("api", "/proxies/nginx -c /etc/federation/config/api.conf -e stderr");

    let mut pod = tenant.pod_manifest("proxy", "web-1");
    pod["metadata"]["annotations"] = json!({"kubectl.kubernetes.io/default-container": "proxy"});
    pod["spec"]["containers"] = json!([container("proxy", command), api]);
    pod["spec"]["volumes"] = volumes.iter().map(|(_, volume)| volume.clone()).collect();
    pod["spec"]["securityContext"] = json!({"runAsUser": 65534});
    pod["spec"]["hostAliases"] =
        json!([{"ip": authz, "hostnames": [AUTHZ_NAME, format!("{AUTHZ_NAME}.cluster.local")]}]);
    Ok(pod)
}
