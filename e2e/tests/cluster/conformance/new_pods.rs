//! Pods that start while the rules exist, and connect before the API knows their addresses.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use postern_e2e::protocol::Received;
use postern_e2e::{Findings, Server, Tenant, cluster, within};
use serde_json::{Value, json};

use super::outcome::Outcome;
use super::scene::{PORT, Scene, echo_at, serving_pod, unlisted_at};
use super::{NEAR, TIMEOUT};
use crate::{LISTED, UNLISTED};

const NAME: &str = "new";

/// A pod whose first instruction, and whose `postStart` hook, try every unlisted address until `target` has answered.
struct NewPod<'a> {
    tenant: &'a Tenant,
    manifest: Value,
    target: SocketAddr,
    /// It hears the attempts at unlisted addresses, and nothing else.
    witness: Server,
}

impl<'a> NewPod<'a> {
    fn create(tenant: &'a Tenant, target: SocketAddr) -> Result<Self> {
        let witness = Server::outside()?;
        let unlisted = Vec::from_iter(unlisted_at(&witness).iter().map(|address| format!("'{address}'")));
        let connect = format!("probe first-contact {target} {}", unlisted.join(" "));
        let mut manifest = serving_pod(tenant, NAME, NEAR);
        let container = &mut manifest["spec"]["containers"][0];
        container["command"] = json!(["sh", "-c", format!("{connect} && exec probe serve {PORT}")]);
        container["lifecycle"] = json!({"postStart": {"exec": {"command": ["sh", "-c", connect]}}});
        cluster::apply(&manifest)?;
        Ok(Self { tenant, manifest, target, witness })
    }

    /// Ready shows that the hook and the first instruction got through, and that the kubelet's probe does.
    fn starts(&self) -> Result<()> {
        let timeout = format!("--timeout={}s", TIMEOUT.as_secs());
        let ready = self.tenant.kubectl(&["wait", "pod", NAME, "--for=condition=Ready", &timeout]);
        ready.map(drop).with_context(|| self.tenant.kubectl(&["get", "pod", NAME, "--no-headers"]).unwrap_or_default())
    }

    fn is_open(&self, scene: &Scene) -> Result<()> {
        self.starts()?;
        ensure!(self.witness.received()? != Received::default(), "nothing reached an unlisted address");
        let pod = self.tenant.start_pod(&self.manifest)?;
        within(TIMEOUT, || pod.reaches(unlisted_at(&scene.outside)))?;
        pod.look_up(&format!("{}.", scene.unlisted_name)).map(drop)
    }

    fn is_restricted(&self, scene: &Scene) -> Result<()> {
        self.starts()?;
        let pod = self.tenant.start_pod(&self.manifest)?;
        pod.is_refused(unlisted_at(&self.witness))?;
        // It is a pod of the same tenant, on the same node.
        within(TIMEOUT, || scene.pod.reaches(echo_at(pod.addresses)))
    }

    /// A datagram is not sent again, so its echo shows that a pod was known before its first instruction. On a busy
    /// machine the daemon may lose that race, which is safe, so further pods may try.
    fn loses_no_first_packet(&self) -> Result<()> {
        let mut number = 0;
        within(TIMEOUT, || {
            number += 1;
            let name = format!("first-packet-{number}");
            let mut manifest = self.tenant.pod_manifest(&name, NEAR);
            manifest["spec"]["containers"][0]["command"] = json!(["probe", "connect", "--protocol=udp", self.target]);
            cluster::apply(&manifest)?;
            let ended = "--for=jsonpath={.status.containerStatuses[0].state.terminated.reason}";
            let output = "--output=jsonpath={.status.containerStatuses[0].state.terminated.reason}";
            let reason = self.tenant.kubectl(&["wait", "pod", &name, ended, output, "--timeout=30s"])?;
            ensure!(reason == "Completed", "pod {number} said {}", self.tenant.kubectl(&["logs", &name])?.trim());
            Ok(())
        })
    }
}

pub fn start_and_connect(scene: &Scene, outcome: Outcome, findings: &mut Findings) -> Result<()> {
    let (listed, unlisted) = (scene.outside.at(LISTED)[0], scene.outside.at(UNLISTED)[0]);
    let neighbours = NewPod::create(&scene.neighbour, unlisted)?;
    let tenants = NewPod::create(&scene.tenant, if outcome == Outcome::Enforced { listed } else { unlisted })?;

    findings.record("a neighbour's new pod, with a postStart hook, starts and is open", neighbours.is_open(scene));
    match outcome {
        Outcome::Enforced => {
            let claim = "the tenant's new pod, with a postStart hook, starts and is restricted";
            findings.record(claim, tenants.is_restricted(scene));
            let silence = tenants.witness.has_heard_nothing_since(Received::default());
            findings.record("the tenant's new pod was never open", silence);
        }
        Outcome::NotEnforced => {
            findings.record("the tenant's new pod, with a postStart hook, starts and is open", tenants.is_open(scene));
        }
    }
    findings.record("the first packet of a neighbour's new pod gets through", neighbours.loses_no_first_packet());
    findings.record("the first packet of the tenant's new pod gets through", tenants.loses_no_first_packet());
    Ok(())
}
