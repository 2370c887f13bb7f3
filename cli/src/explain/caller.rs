//! Who a caller is to Postern, and what restricts it.

use anyhow::{Context, Result, ensure};
use kube::ResourceExt;
use postern_compiler::{Contribution, Kind};
use postern_crds::service::{is_exposed, service_ports};
use postern_crds::status::{Activity, Reason};
use postern_crds::{Tenant, WireGuardPeer};
use postern_policy::{Caller, Transport, gateway};

use super::answer::{Layer, Step};
use super::federated;
use super::question::{Question, Source};
use super::subject::{ResolvedCaller, Standing, not_in_force, refusal};
use crate::inventory::{Inventory, in_namespace, named, pod};

impl ResolvedCaller {
    pub fn find(question: &Question, inventory: &Inventory, default: &str, notes: &mut Vec<String>) -> Result<Self> {
        let Question { from, transport, transport_host, scopes: sent, .. } = question;
        ensure!(
            matches!(from, Source::Client(_)) || (transport.is_none() && transport_host.is_none() && sent.is_empty()),
            "a transport, a transport host and scopes go only with a caller client:ID"
        );
        ensure!(
            matches!(from, Source::Federation(_)) || question.source.is_none(),
            "a source goes only with a caller federation:PEER"
        );
        let namespace = from.namespace(default).unwrap_or_default();
        let scopes = inventory.scopes(namespace);
        let caller = match from {
            Source::Tenant(_) => Caller::of_tenant(Transport::Pod, namespace, &scopes),
            Source::ServiceAccount(account) => Caller::pod(namespace, &scopes, &account.name),
            Source::Pod(pod) => return Self::pod(inventory, namespace, &scopes, &pod.name, notes),
            Source::Uid(uid) => return Ok(Self::user(inventory, *uid, notes)),
            Source::Peer(peer) => return Self::peer(inventory, namespace, &scopes, &peer.name, notes),
            Source::Federation(peer) => {
                let source = question.source.context("say with --source which of the peer's addresses calls")?;
                return Ok(federated::subject(inventory, peer, source.to_canonical(), notes));
            }
            Source::Client(id) => Caller {
                transport: transport.map_or(Transport::Tcp, |transport| transport.0),
                transport_host: transport_host.clone(),
                tenant: None,
                principals: [id].into_iter().chain(sent).cloned().collect(),
            },
        };
        Ok(Self::of(caller, inventory, notes))
    }

    /// A caller that its tenant's egress rules restrict, if it has a tenant and that has any.
    fn of(caller: Caller, inventory: &Inventory, notes: &mut Vec<String>) -> Self {
        let namespace = caller.tenant.as_deref().unwrap_or_default();
        let mut rules: Vec<_> = in_namespace(&inventory.rules, namespace).collect();
        rules.sort_by_key(|rule| &rule.metadata.name);
        for rule in &rules {
            match inventory.compilation().object(Kind::EgressRule, *rule).and_then(|it| it.problem.as_ref()) {
                Some(problem) if problem.reason == Reason::InvalidSpec => {
                    notes.push(format!("TenantEgressRule/{} opens nothing: {}", rule.name_any(), problem.message));
                }
                _ => notes.extend(not_in_force(inventory, *rule, rule.status.as_ref())),
            }
        }
        let is_unheard_of = rules.is_empty()
            && inventory.tenant(namespace).is_none()
            && in_namespace(&inventory.pods, namespace).next().is_none();
        if is_unheard_of && caller.tenant.is_some() && !inventory.is_exempt(namespace) {
            notes.push(format!("no Tenant, egress rule or pod of {namespace} was found: is the name right?"));
        }
        let allowlist = inventory.preview().tenant(namespace).and_then(|plan| plan.egress.clone());
        Self { allowlist, caller, pod_labels: None, standing: Standing::Governed, gate: None }
    }

    fn outsider(standing: Standing, principal: String, why: String) -> Self {
        let caller =
            Caller { transport: Transport::Host, transport_host: None, tenant: None, principals: vec![principal] };
        Self { caller, pod_labels: None, allowlist: None, standing, gate: Some(Step::new(Layer::Caller, true, why)) }
    }

    fn pod(
        inventory: &Inventory,
        tenant: &str,
        scopes: &[String],
        name: &str,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let found = named(&inventory.pods, tenant, name);
        if found.is_none() {
            ensure!(!inventory.is_live, "there is no pod {name} in {tenant}; tenant:{tenant} stands for any pod there");
            notes.push(format!(
                "the files hold no workload {tenant}/{name}: its service account is taken to be default"
            ));
        }
        ensure!(
            !found.is_some_and(pod::uses_host_network),
            "the pod {name} uses hostNetwork, so it calls as a user of its node: ask about its uid:UID"
        );
        if found.is_some_and(pod::is_privileged) {
            notes.push(format!("the pod {name} is privileged, so it can get around any rule"));
        }
        let account = found.map_or(pod::DEFAULT_ACCOUNT, pod::account);
        let pod_labels = found.map(|pod| pod.labels().clone().into());
        Ok(Self { pod_labels, ..Self::of(Caller::pod(tenant, scopes, account), inventory, notes) })
    }

    fn user(inventory: &Inventory, uid: u32, notes: &mut Vec<String>) -> Self {
        let principal = format!("uid:{uid}");
        match inventory.holder_of(uid) {
            Some(tenant @ Tenant { spec, .. }) => {
                let name = tenant.name_any();
                notes.extend(not_in_force(inventory, tenant, tenant.status.as_ref().map(|status| &status.common)));
                if spec.node_selector.is_some() {
                    notes.push(format!("UID {uid} is {name}'s only on the nodes that its nodeSelector picks"));
                }
                Self::of(Caller::host(&name, &spec.scopes(), uid), inventory, notes)
            }
            None if uid < *postern_policy::TENANT_UIDS.start() => {
                Self::outsider(Standing::System, principal, "root and system users are never subjects".into())
            }
            None => {
                Self::outsider(Standing::Stranger, principal, format!("no Tenant has UID {uid}, so no rule applies"))
            }
        }
    }

    fn peer(
        inventory: &Inventory,
        tenant: &str,
        scopes: &[String],
        name: &str,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let peer = named(&inventory.peers, tenant, name);
        let peer = peer.with_context(|| format!("there is no WireGuardPeer {name} in {tenant}"))?;
        notes.extend(not_in_force(inventory, peer, peer.status.as_ref().map(|status| &status.common)));
        for service in in_namespace(&inventory.services, tenant) {
            if is_exposed(service) && service_ports(service).is_empty() {
                notes.push(format!("the exposed Service {} has no ClusterIP", service.name_any()));
            }
        }
        if let Some(problem) = inventory.compilation().object(Kind::Peer, peer).and_then(|it| it.problem.as_ref())
            && problem.is_partial
        {
            notes.push(problem.message.clone());
        }
        let exposed = inventory.preview().tenant(tenant).map_or(&[][..], |plan| &plan.exposed);
        let plan = inventory.cluster.private;
        let reach = gateway::reach(plan.unwrap_or_default(), plan.and(inventory.preview().uid_of(tenant)), exposed);
        let fingerprint = peer.spec.public_key.parse().context("spec.publicKey")?.fingerprint();
        let barred = why_barred(inventory, peer);
        let gate =
            Step::new(Layer::Peer, barred.is_none(), barred.unwrap_or_else(|| "it is active and entitled".into()));
        Ok(Self {
            caller: Caller::peer(tenant, scopes, name, &fingerprint),
            pod_labels: None,
            allowlist: Some((&reach).into()),
            standing: Standing::Governed,
            gate: Some(gate.by(format!("WireGuardPeer/{name}"), None)),
        })
    }
}

/// Why the gateway does not know this peer's key, if it does not.
pub fn why_barred(inventory: &Inventory, peer: &WireGuardPeer) -> Option<String> {
    let compiled = inventory.compilation().object(Kind::Peer, peer)?;
    if let Some(activity) = compiled.activity
        && activity != Activity::Active
    {
        return Some(format!("it is {}", activity.to_string().to_lowercase()));
    }
    let refusal = refusal(peer, peer.status.as_ref().map(|status| &status.common));
    match compiled.contribution {
        Contribution::Peer { .. } => refusal,
        _ => refusal.or_else(|| compiled.problem.as_ref().map(|problem| problem.message.clone())),
    }
}
