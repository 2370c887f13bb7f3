//! How the daemon finds pods on real links, and what it makes of the ways round netfilter.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use k8s_openapi::api::core::v1::{Node, Pod};
use postern_crds::internal::{DocumentSpec, Subject};
use postern_node::desired::{DesiredState, Event};
use postern_node::host::pods::{Findings, LocalPods};
use postern_node::rules::applied::Update;
use postern_node::rules::nft::Nftables;
use postern_node::settings::CommandLine;
use postern_runtime::{Change, Key};
use serde_json::{Value, from_value, json};

use crate::lab::{Daemon, Lab, node_state, pod_addresses};

/// A daemon's view of the lab's node, on which the tenant `acme` is restricted.
pub struct View<'a> {
    lab: &'a Lab,
    pub pods: LocalPods,
    pub desired: DesiredState,
}

impl<'a> View<'a> {
    /// `folder` is both the daemon's state and the CNI cache.
    pub fn open(lab: &'a Lab, folder: &Path, flags: &[&str]) -> Self {
        let folder = folder.to_str().unwrap();
        let arguments = ["node", "--node-name=n", "--pod-uid=u", "--state-dir", folder, "--cni-cache", folder];
        let settings = CommandLine::parse_from(arguments.iter().chain(flags)).settings;
        let pods = lab.node.run(|| LocalPods::open(&settings, &mut Nftables::open(true).unwrap()).unwrap());
        let mut desired = DesiredState::new(&[], false);
        let node: Node =
            from_value(json!({"status": {"addresses": [{"type": "InternalIP", "address": "172.30.0.2"}]}})).unwrap();
        desired.apply(Event::Node(Change::Replace(vec![(Key::global("n"), node.into())])));
        let plan = |name: &str, content: Value| {
            (Key::global(name), (1, DocumentSpec { content: content.to_string(), ..DocumentSpec::default() }))
        };
        let plans =
            vec![plan("cluster", json!({"cluster": node_state().cluster})), plan("tenant.acme", json!({"egress": []}))];
        desired.apply(Event::Plan(Change::Replace(plans)));
        desired.apply(Event::Roster(Change::Replace(Vec::new())));
        desired.apply(Event::Pod(Change::Replace(Vec::new())));
        Self { lab, pods, desired }
    }

    /// The API shows a pod of `acme` that is running with these addresses.
    pub fn list(&mut self, name: &str, addresses: &[IpAddr]) {
        let running = json!({"running": {"startedAt": jiff::Timestamp::now() - Duration::from_secs(2)}});
        let container =
            json!({"name": "c", "image": "", "imageID": "", "ready": true, "restartCount": 0, "state": running});
        let ips = Vec::from_iter(addresses.iter().map(|ip| json!({"ip": ip})));
        let status = json!({"podIPs": ips, "containerStatuses": [container]});
        let pod: Pod = from_value(json!({"metadata": {"uid": format!("uid-{name}")}, "status": status})).unwrap();
        self.desired.apply(Event::Pod(Change::Upsert(Key::new("acme", name), pod.into())));
    }

    /// Each of the namespace's addresses, after its pod's name and its link.
    pub fn known(&mut self, namespace: &str) -> Vec<String> {
        self.lab.node.run(|| self.pods.refresh(&self.desired, true, Instant::now()).unwrap());
        Vec::from_iter(
            self.pods.addresses().of(namespace).iter().map(|it| format!("{} {} {}", it.name, it.link, it.address)),
        )
    }

    /// Puts the tenant's rules in force, and gives probes and the API this long.
    fn findings_after(&mut self, daemon: &mut Daemon, wait: Duration) -> Findings {
        self.known("acme");
        let tenant = self.desired.tenant("acme", self.pods.addresses(), &node_state()).map(Arc::new);
        daemon.apply(vec![Update::Node(Arc::new(node_state())), Update::Tenant("acme".into(), tenant)]);
        let applied = daemon.enforcer.applied();
        self.lab.node.run(|| {
            self.pods.examine(&self.desired, applied, &Default::default(), Instant::now());
            self.pods.examine(&self.desired, applied, &Default::default(), Instant::now() + wait)
        })
    }

    /// Why the tenant is not enforced.
    fn complaint(&mut self, daemon: &mut Daemon) -> Option<String> {
        let mut findings = self.findings_after(daemon, Duration::from_secs(5));
        assert!(!findings.is_pending);
        findings.unfiltered.remove(&Subject::Tenant("acme".into()))
    }
}

pub fn write_result(folder: &Path, namespace: &str, name: &str, link: u32, addresses: &[IpAddr]) {
    let arguments = [["K8S_POD_NAMESPACE", namespace], ["K8S_POD_NAME", name], ["K8S_POD_UID", &format!("uid-{name}")]];
    let ips = Vec::from_iter(addresses.iter().map(|address| json!({"address": format!("{address}/32")})));
    let result = json!({"interfaces": [{"name": format!("link{link}")}], "ips": ips});
    std::fs::create_dir_all(folder.join("results")).unwrap();
    let file = json!({"ifName": "eth0", "cniArgs": arguments, "result": result});
    std::fs::write(folder.join("results").join(name), file.to_string()).unwrap();
}

#[test]
fn the_cni_cache_names_a_pod_before_the_api_and_every_link_into_it_is_the_pods() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    lab.node.attach_as(&lab.pods[0], 20, "eth1");
    lab.pods[0].ip("addr add 169.254.172.2/22 dev eth1");
    let mut view = View::open(&lab, folder.path(), &[]);
    write_result(folder.path(), "acme", "before-the-reboot", 11, &pod_addresses(0));
    assert_eq!(view.known("acme"), [""; 0]);
    write_result(folder.path(), "acme", "web", 10, &pod_addresses(0));
    assert_eq!(view.known("acme"), ["web 10 10.244.0.10", "web 20 169.254.172.2", "web 10 fd00:244::10"]);
    assert_eq!(view.pods.other_links(), [11, 12, 13].into());
}

#[test]
fn without_the_cache_the_api_names_a_pod_and_a_dead_pod_does_not_get_its_successors_link() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let mut view = View::open(&lab, folder.path(), &[]);
    view.list("web", &pod_addresses(0));
    assert_eq!(view.known("acme"), ["web 10 10.244.0.10", "web 10 fd00:244::10"]);

    lab.node.ip("link delete link10");
    let _successor = Lab::start_pod(&lab.node, 20, pod_addresses(0));
    assert_eq!(view.known("acme"), [""; 0]);
    assert!(!view.pods.other_links().contains(&20));
    view.list("heir", &pod_addresses(0));
    assert_eq!(view.known("acme"), ["heir 20 10.244.0.10", "heir 20 fd00:244::10"]);
}

const REDIRECT: &str = "filter add dev link10 parent ffff: protocol all u32 match u32 0 0 action mirred egress";

#[test]
fn a_pod_is_filtered_only_on_evidence_and_nothing_that_a_tenant_can_ask_for_lets_it_go() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let tc = |commands: &str| lab.node.command("tc", &["-batch", "-"], &format!("{commands}\n"));
    let (mut view, mut daemon) = (View::open(&lab, folder.path(), &[]), Daemon::start(&lab.node, true));
    view.list("web", &pod_addresses(0));
    assert_eq!(view.complaint(&mut daemon), None);

    lab.node.ip("link add shaper up type ifb");
    tc(&format!("qdisc add dev link10 ingress\n{REDIRECT} redirect dev shaper"));
    assert_eq!(view.complaint(&mut daemon), None, "the plugin `bandwidth` bypasses nothing");

    tc(&format!("filter delete dev link10 parent ffff:\n{REDIRECT} mirror dev shaper"));
    assert!(view.complaint(&mut daemon).unwrap().contains("node.trustLinkPrograms"));
    assert_eq!(view.known("acme").len(), 2);
    let mut trusting = View::open(&lab, folder.path(), &["--trust-link-programs"]);
    trusting.list("web", &pod_addresses(0));
    assert_eq!(trusting.complaint(&mut daemon), None);

    tc(&format!("filter delete dev link10 parent ffff:\n{REDIRECT} redirect dev link9"));
    assert!(view.complaint(&mut daemon).unwrap().starts_with("pod acme/web has a tc redirect on its link link10"));
    assert_eq!(view.known("acme"), [""; 0]);
}

#[test]
fn a_pod_whose_answers_never_reach_netfilter_or_that_has_no_link_is_reported_and_holds_the_report_until_then() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    // To the daemon this looks like a tcx program, which netlink does not show either.
    lab.node.nft(
        "table netdev hidden { chain in { type filter hook ingress device link10 priority 0; tcp sport 0 drop; }; }",
    );
    for (addresses, cause) in [(pod_addresses(0), "did not answer a probe"), (pod_addresses(9), "has no veth link")] {
        let (mut view, mut daemon) = (View::open(&lab, folder.path(), &[]), Daemon::start(&lab.node, true));
        view.list("web", &addresses);
        assert!(view.findings_after(&mut daemon, Duration::ZERO).is_pending);
        assert!(view.complaint(&mut daemon).unwrap().contains(cause));
    }
}

#[test]
fn a_datapath_or_a_bridge_that_cannot_be_filtered_concerns_the_whole_node() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let mut view = View::open(&lab, folder.path(), &[]);
    view.list("web", &pod_addresses(0));
    let mut bypass_after = |commands: &str| {
        lab.node.ip(commands);
        view.known("acme");
        lab.node.run(|| view.pods.node_bypass()).map(|gap| gap.to_string()).unwrap_or_default()
    };
    assert_eq!(bypass_after("link add cni0 up type bridge\nlink set link10 master cni0"), "");
    lab.node.sysctl("bridge/bridge-nf-call-ip6tables", "0");
    assert!(bypass_after("").ends_with("set net.bridge.bridge-nf-call-ip6tables=1"));
    assert!(
        bypass_after("tuntap add tap0 mode tap\nlink set tap0 master cni0").contains("also leads to other machines")
    );
    assert!(bypass_after("link add cilium_host type veth peer name cilium_net").starts_with("Cilium"));
}
