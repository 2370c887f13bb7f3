//! The chart as GitOps tools use it, and as other platforms need it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::{self, helm, kubectl, program, repository, text};
use postern_e2e::postern::NAMESPACE;
use postern_e2e::{Tenant, eventually, manual};
use serde_json::{Value, json};

use crate::LISTED;

fn template(flags: &[&str]) -> Result<String> {
    let chart = cluster::repository().join("charts/postern");
    helm(&[&["template", "postern", &chart.to_string_lossy(), "--namespace", NAMESPACE], flags].concat())
}

#[test]
fn the_chart_renders_the_same_twice() -> Result<()> {
    let first = template(&[])?;
    assert!(first.contains("kind: CustomResourceDefinition") && first.contains("kind: DaemonSet"));
    assert!(first == template(&[])?, "two renderings differ");
    Ok(())
}

#[test]
fn the_chart_refuses_a_misspelt_or_mistyped_value() -> Result<()> {
    template(&["--set=holdUnclassifiedPods=false"])?;
    for (value, named) in [
        ("holdUnclasifiedPods=false", "holdUnclasifiedPods"),
        ("dns.graceSeconds=soon", "graceSeconds"),
        ("dns.extraResolvers={dns.example}", "extraResolvers"),
        ("node.cniCacheDir=var/lib/cni", "cniCacheDir"),
        ("node.leaveOut.pool=batch", "leaveOut"),
        ("node.startupTaint=it's", "startupTaint"),
        ("node.apiServer.host=https://api.example", "host"),
        ("node.apiServer.host=api.example:6443", "host"),
    ] {
        let error = template(&["--set", value]).err().map(|error| error.to_string()).unwrap_or_default();
        let (_, cause) = error.split_once("schema").unwrap_or_default();
        assert!(cause.contains(named), "{value} gave {error:?}");
    }
    Ok(())
}

#[test]
fn as_a_subchart_it_is_rendered_or_left_out_by_enabled() -> Result<()> {
    let parent = tempfile::tempdir()?;
    let dependency = json!({"name": "postern", "version": "*", "condition": "postern.enabled"});
    let chart = json!({"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]});
    fs::write(parent.path().join("Chart.yaml"), chart.to_string())?;
    let own = repository().join("charts/postern");
    helm(&["package", &own.to_string_lossy(), "--destination", &parent.path().join("charts").to_string_lossy()])?;
    let render = |values: &str| helm(&["template", &parent.path().to_string_lossy(), "--set", values]);

    let enabled = render("postern.enabled=true,postern.clusterId=nested,global.team=platform")?;
    assert!(enabled.contains("kind: CustomResourceDefinition") && enabled.contains("nested"));
    assert_eq!(render("postern.enabled=false")?.trim(), "");
    assert!(template(&["--set=enabled=false"]).is_err_and(|error| error.to_string().contains("condition")));
    Ok(())
}

#[test]
fn applying_the_installed_manifests_again_changes_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let manifests = helm(&["get", "manifest", "postern", "--namespace", NAMESPACE])?;
    // Helm owns the fields, and GitOps tools take them over in the same way.
    let diff = ["diff", "--server-side", "--force-conflicts", "--namespace", NAMESPACE, "--filename=-"];
    assert_eq!(cluster::run(cluster::program("kubectl").args(diff), &manifests)?, "");
    Ok(())
}

#[test]
fn applying_a_rule_again_changes_nothing() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("again")?;
    let spec = json!({"cidr": "2001:DB8::1", "cidrs": LISTED, "hosts": ["API.Example.com."], "ports": [{"port": 443}]});
    let rule = tenant.allow("listed", spec.clone())?;
    let before = rule.get()?;

    rule.apply(spec.clone())?;
    let after = rule.get()?;
    assert_eq!(after["spec"], spec);
    assert_eq!(after["metadata"]["generation"], before["metadata"]["generation"]);
    Ok(())
}

#[test]
fn no_container_is_privileged_or_keeps_the_default_capabilities() -> Result<()> {
    let _turn = cluster::shared();
    let pods = cluster::list(&["pods", "--namespace", NAMESPACE])?;
    let containers: Vec<_> = pods.iter().filter_map(|pod| pod["spec"]["containers"].as_array()).flatten().collect();
    assert!(containers.len() >= 6, "two operators and four daemons should run");
    for context in containers.iter().map(|container| &container["securityContext"]) {
        assert_ne!(context["privileged"], true, "{context}");
        assert_eq!(context["capabilities"]["drop"], json!(["ALL"]), "{context}");
        assert!(!context.to_string().contains("SYS_ADMIN"), "{context}");
    }
    Ok(())
}

#[test]
fn the_values_of_release_0_2_0_give_every_later_value_its_default() -> Result<()> {
    // This is what `helm upgrade --reuse-values` does with the installed release's values.
    let folder = tempfile::tempdir()?;
    let chart = folder.path().join("postern");
    cluster::run(Command::new("cp").arg("-r").arg(repository().join("charts/postern")).arg(&chart), "")?;
    fs::copy(repository().join("fixtures/0.2.0/values.yaml"), chart.join("values.yaml"))?;
    // The port shows only with a host.
    for flags in [&[][..], &["--set=node.apiServer.host=api.example", "--set=node.leaveOut.pool={batch}"]] {
        let reused =
            helm(&[&["template", "postern", &chart.to_string_lossy(), "--namespace", NAMESPACE], flags].concat())?;
        assert!(reused == template(flags)?, "values.yaml and templates/_values.tpl differ, with {flags:?}");
    }
    Ok(())
}

/// The specs of the chart's pods with these values, as the API server would store them.
struct PodSpecs(Vec<Value>);

impl PodSpecs {
    fn with(values: &Value) -> Result<Self> {
        let files = ["node", "operator", "authz", "uninstall"].map(|name| format!("--show-only=templates/{name}.yaml"));
        let values = format!("--set-json={values}");
        let manifests = template(&Vec::from_iter(files.iter().chain([&values]).map(String::as_str)))?;
        // As Helm's manager, so that a field that these values leave out is taken away.
        let apply = ["apply", "--server-side", "--force-conflicts", "--field-manager=helm", "--dry-run=server"];
        let stored = cluster::run(program("kubectl").args(apply).args(["--output=json", "--filename=-"]), &manifests)?;
        Ok(Self(serde_json::from_value(serde_json::from_str::<Value>(&stored)?["items"].take())?))
    }

    fn of(&self, name: &str) -> Result<&Value> {
        let workload = self.0.iter().find(|it| it["metadata"]["name"] == name && it["spec"]["template"].is_object());
        Ok(&workload.with_context(|| format!("there is no {name}"))?["spec"]["template"]["spec"])
    }

    /// What follows `flag` in each argument that begins with it.
    fn values_of(&self, name: &str, flag: &str) -> Result<Vec<&str>> {
        let arguments = self.of(name)?["containers"][0]["args"].as_array().context("no arguments")?;
        Ok(arguments.iter().filter_map(|argument| argument.as_str()?.strip_prefix(flag)).collect())
    }
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().into_iter().flatten().find(|item| item["name"] == name).unwrap_or(&Value::Null)
}

#[test]
fn every_pod_is_for_linux_and_the_operator_is_told_which_nodes_get_no_daemon() -> Result<()> {
    let _turn = cluster::shared();
    let placement = json!({"nodeSelector": {"pool": "tenants"}, "leaveOut": {"type": [], "gpu": ["a", "b"]}});
    let specs = PodSpecs::with(&json!({"node": placement, "authz": {"nodeSelector": {"pool": "edge"}}}))?;
    for name in ["postern-operator", "postern-uninstall"] {
        assert_eq!(specs.of(name)?["nodeSelector"], json!({"kubernetes.io/os": "linux"}));
        assert_eq!(specs.values_of(name, "--node-selector=")?, ["pool=tenants"]);
        assert_eq!(
            specs.values_of(name, "--leave-out=")?,
            ["eks.amazonaws.com/compute-type=fargate", "gpu=a", "gpu=b"]
        );
    }
    assert_eq!(specs.of("postern-authz")?["nodeSelector"], json!({"kubernetes.io/os": "linux", "pool": "edge"}));
    for (name, role) in [("postern-node", "NotIn"), ("postern-gateway", "In")] {
        let spec = specs.of(name)?;
        assert_eq!(spec["nodeSelector"], json!({"kubernetes.io/os": "linux", "pool": "tenants"}));
        assert_eq!(
            spec["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]["nodeSelectorTerms"],
            json!([{"matchExpressions": [
                {"key": "postern.dev/role", "operator": role, "values": ["gateway"]},
                {"key": "eks.amazonaws.com/compute-type", "operator": "NotIn", "values": ["fargate"]},
                {"key": "gpu", "operator": "NotIn", "values": ["a", "b"]},
            ]}])
        );
    }
    Ok(())
}

#[test]
fn the_daemon_reads_the_cni_cache_and_has_an_selinux_type_unless_the_values_say_otherwise() -> Result<()> {
    let _turn = cluster::shared();
    let usual = PodSpecs::with(&json!({}))?;
    let spec = usual.of("postern-node")?;
    let container = &spec["containers"][0];
    assert_eq!(named(&spec["volumes"], "cni-cache")["hostPath"]["path"], "/var/lib/cni");
    assert_eq!(named(&container["volumeMounts"], "cni-cache")["readOnly"], true);
    let mounted_at = text(&named(&container["volumeMounts"], "cni-cache")["mountPath"])?;
    assert_eq!(usual.values_of("postern-node", "--cni-cache=")?, [mounted_at]);
    assert_eq!(container["securityContext"]["seLinuxOptions"], json!({"type": "spc_t", "level": "s0"}));
    assert!(usual.values_of("postern-node", "--trust-link-programs")?.is_empty());

    let node =
        json!({"cniCacheDir": "", "trustLinkPrograms": true, "seLinuxOptions": {"type": "super_t", "level": ""}});
    let values = json!({"node": node, "exemptNamespaces": ["ingress"], "dns": {"extraResolvers": ["fd00::53"]}});
    let other = PodSpecs::with(&values)?;
    let spec = other.of("postern-node")?;
    assert!(named(&spec["volumes"], "cni-cache").is_null());
    assert!(other.values_of("postern-node", "--cni-cache")?.is_empty());
    assert_eq!(spec["containers"][0]["securityContext"]["seLinuxOptions"], json!({"type": "super_t"}));
    assert_eq!(other.values_of("postern-node", "--trust-link-programs")?, [""]);
    assert_eq!(other.values_of("postern-node", "--exempt-namespace=")?, [NAMESPACE, "ingress"]);
    assert_eq!(other.values_of("postern-operator", "--extra-resolver=")?, ["fd00::53"]);
    Ok(())
}

#[test]
fn a_quota_covers_every_pod_of_the_release_unless_it_is_turned_off() -> Result<()> {
    let _turn = cluster::shared();
    eventually(|| {
        let quota = cluster::get(&["resourcequota", "postern-critical-pods", "--namespace", NAMESPACE])?;
        let pods = cluster::list(&["pods", "--namespace", NAMESPACE, "--field-selector=status.phase=Running"])?.len();
        let counted: usize = text(&quota["status"]["used"]["pods"])?.parse()?;
        ensure!(pods > 0 && counted == pods, "the quota counts {counted} of {pods} pods");
        Ok(())
    })?;
    let without = template(&["--set=criticalPodsQuota=false,operator.flowSchema=false"])?;
    assert!(!without.contains("kind: ResourceQuota") && !without.contains("kind: FlowSchema"));
    Ok(())
}

/// The priority level at which the API server handles a `GET` by one of Postern's accounts.
fn priority_level(account: &str, path: &str) -> Result<String> {
    let user = format!("--as=system:serviceaccount:{NAMESPACE}:{account}");
    // At this verbosity kubectl logs the answer's headers.
    let log = String::from_utf8(program("kubectl").args(["get", "--raw", path, &user, "--v=8"]).output()?.stderr)?;
    let header = log.lines().find(|line| line.to_lowercase().contains("x-kubernetes-pf-prioritylevel-uid"));
    let header = header.with_context(|| format!("the answer names no priority level: {log}"))?;
    for level in cluster::list(&["prioritylevelconfigurations"])? {
        if header.contains(text(&level["metadata"]["uid"])?) {
            return Ok(text(&level["metadata"]["name"])?.into());
        }
    }
    anyhow::bail!("no priority level has {header}")
}

#[test]
fn the_leaders_lease_does_not_share_the_daemons_priority_level() -> Result<()> {
    let _turn = cluster::shared();
    let lease = format!("/apis/coordination.k8s.io/v1/namespaces/{NAMESPACE}/leases/postern-operator");
    assert_eq!(priority_level("postern-operator", &lease)?, "leader-election");
    for account in ["postern-node", "postern-operator"] {
        assert_eq!(priority_level(account, "/apis/postern.dev/v1alpha1/plans?limit=1")?, "workload-low");
    }
    Ok(())
}

#[test]
fn each_way_to_install_labels_the_namespace_so_that_pod_security_admits_the_daemon() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("pod-security")?;
    let mut spec =
        cluster::get(&["daemonset", "postern-node", "--namespace", NAMESPACE])?["spec"]["template"]["spec"].take();
    spec["serviceAccountName"] = json!("default");
    spec["serviceAccount"] = json!("default");
    let metadata = json!({"name": "daemon", "namespace": tenant.name});
    let daemon = json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec});
    let admit = || cluster::apply_with(&["--dry-run=server"], &daemon);

    let blocks = manual::blocks("docs/install.md")?;
    let with_helm = blocks.iter().find(|block| block.heading == "With Helm").context("nothing installs with Helm")?;
    let command = format!("kubectl label namespace {NAMESPACE} ");
    let by_hand = with_helm.text.lines().find_map(|line| line.strip_prefix(&command)).context("no label is set")?;

    // Flux and Argo CD install this file too.
    let dist = tempfile::tempdir()?;
    cluster::run(Command::new(repository().join("scripts/dist.sh")).arg(dist.path()).arg("manifests"), "")?;
    let manifests = fs::read_to_string(dist.path().join("install.yaml"))?;
    let (namespace, _) = manifests.split_once("\n---").context("there is only one manifest")?;
    let labels = "--output=go-template={{range $key, $value := .metadata.labels}}{{$key}}={{$value}}{{end}}";
    let in_manifests =
        cluster::run(program("kubectl").args(["create", "--dry-run=client", labels, "--filename=-"]), namespace)?;

    for label in [by_hand, &in_manifests] {
        kubectl(&["label", "--overwrite", "namespace", &tenant.name, "pod-security.kubernetes.io/enforce=baseline"])?;
        eventually(|| {
            ensure!(
                admit().is_err_and(|error| error.to_string().contains("PodSecurity")),
                "baseline admits the daemon"
            );
            Ok(())
        })?;
        kubectl(&["label", "--overwrite", "namespace", &tenant.name, label])?;
        eventually(admit)?;
    }
    Ok(())
}

mod disruptive {
    use postern_e2e::cluster::{Undo, on_host};
    use postern_e2e::postern::{self, Instance};

    use super::*;

    const NODE: &str = "db-1";

    fn upgrade(values: &str) -> Result<()> {
        postern::upgrade(&["--set", values])?;
        // Quicker than the rollout, which takes one node at a time.
        postern::system_kubectl(&["delete", "pods", "--selector=app.kubernetes.io/component=node"])?;
        postern::wait_until_running()
    }

    #[test]
    fn a_new_node_with_another_start_up_taint_and_no_way_to_the_api_service_comes_to_enforce() -> Result<()> {
        const TAINT: &str = "startup-taint.example.com/postern";
        let _turn = cluster::exclusive();
        let service = kubectl(&["get", "service", "kubernetes", "--output=jsonpath={.spec.clusterIP}"])?;
        let endpoints = cluster::get(&["endpointslice", "kubernetes"])?;
        let (host, port) = (text(&endpoints["endpoints"][0]["addresses"][0])?, &endpoints["ports"][0]["port"]);
        let dial_service = || on_host(NODE, &["bash", "-c", &format!("exec 3<>/dev/tcp/{service}/443")]);
        dial_service()?;

        let _values = Undo(|| upgrade("node.apiServer.host=,node.startupTaint=postern.dev/unenforced"));
        // This priority comes before kube-proxy's translation, in either of its modes.
        let chain = format!("type filter hook output priority -150; ip daddr {service} reject");
        on_host(NODE, &["nft", &format!("table ip no_api_service {{ chain output {{ {chain}; }}; }}")])?;
        let _table = Undo(|| on_host(NODE, &["nft", "delete table ip no_api_service"]).map(drop));
        ensure!(dial_service().is_err(), "{NODE} still reaches the API server's Service");
        upgrade(&format!("node.apiServer.host={host},node.apiServer.port={port},node.startupTaint={TAINT}"))?;

        let tenant = Tenant::new("direct")?;
        let _pod = tenant.pod("web", NODE)?;
        tenant.allow("listed", json!({"cidrs": LISTED}))?;
        kubectl(&["taint", "node", NODE, &format!("{TAINT}:NoSchedule")])?;
        let lifted = eventually(|| {
            let taints = kubectl(&["get", "node", NODE, "--output=jsonpath={.spec.taints[*].key}"])?;
            ensure!(!taints.contains(TAINT), "{NODE} still has {taints}");
            Ok(())
        });
        if lifted.is_err() {
            kubectl(&["taint", "node", NODE, &format!("{TAINT}-")])?;
        }
        lifted
    }

    #[test]
    fn a_virtual_kubelet_gets_no_daemon() -> Result<()> {
        let _turn = cluster::exclusive();
        let daemon = Instance::daemon(NODE)?;
        let _label = Undo(|| kubectl(&["label", "node", NODE, "type-"]).and_then(|_| postern::wait_until_running()));
        kubectl(&["label", "node", NODE, "type=virtual-kubelet"])?;
        postern::system_kubectl(&["wait", "pod", &daemon.name, "--for=delete", "--timeout=60s"])?;
        let status = cluster::get(&["daemonset", "postern-node", "--namespace", NAMESPACE])?["status"].take();
        assert_eq!(status["desiredNumberScheduled"], 2, "{status}");
        Ok(())
    }
}
