//! Who a caller is to Postern, and what restricts it.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use kube::{Resource, ResourceExt};
use postern_crds::service::{MAX_EXPOSED_PORTS, exposed_ports, is_exposed, service_ports};
use postern_crds::status::{Activity, Reason, Status};
use postern_crds::{Tenant, WireGuardPeer};
use postern_policy::egress::Allowlist;
use postern_policy::{Caller, Transport, gateway};

use super::answer::{Layer, Step};
use super::federated;
use super::question::{Question, Source};
use crate::inventory::{Inventory, in_namespace, named, pod};
use crate::status::Readiness;

#[derive(Debug)]
pub struct Subject {
    pub caller: Caller,
    pub allowlist: Option<Allowlist>,
    pub standing: Standing,
    /// What is decided before any destination is looked at.
    pub gate: Option<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Its allowlist and the policies apply.
    Subject,
    /// Root or a system user of a node: no rule applies, and it may call any tenant's private address.
    System,
    /// Any other user of a node: no rule applies, and no private address is its own.
    Stranger,
}

impl Subject {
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
            match rule.spec.target() {
                Ok(_) => notes.extend(not_in_force(inventory, *rule, rule.status.as_ref())),
                Err(error) => notes.push(format!("TenantEgressRule/{} opens nothing: {error}", rule.name_any())),
            }
        }
        let is_unheard_of = rules.is_empty()
            && inventory.tenant(namespace).is_none()
            && in_namespace(&inventory.pods, namespace).next().is_none();
        if is_unheard_of && caller.tenant.is_some() && !inventory.is_exempt(namespace) {
            notes.push(format!("no Tenant, egress rule or pod of {namespace} was found: is the name right?"));
        }
        Self { allowlist: postern_crds::allowlist(rules), caller, standing: Standing::Subject, gate: None }
    }

    fn outsider(standing: Standing, principal: String, why: String) -> Self {
        let caller =
            Caller { transport: Transport::Host, transport_host: None, tenant: None, principals: vec![principal] };
        Self { caller, allowlist: None, standing, gate: Some(Step::new(Layer::Caller, true, why)) }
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
        Ok(Self::of(Caller::pod(tenant, scopes, account), inventory, notes))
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
        let mut services = Vec::new();
        for service in in_namespace(&inventory.services, tenant).filter(|service| is_exposed(service)) {
            let ports = service_ports(service);
            notes.extend(
                ports.is_empty().then(|| format!("the exposed Service {} has no ClusterIP", service.name_any())),
            );
            services.push((service.creation_timestamp().map(|time| time.0).unwrap_or_default(), ports));
        }
        let (exposed, left_out) = exposed_ports(services.iter().map(|(time, ports)| (*time, &ports[..])).collect());
        notes.extend(
            left_out.iter().map(|it| format!("the Service {it} is past a tenant's {MAX_EXPOSED_PORTS} exposed ports")),
        );
        let plan = inventory.cluster.private;
        let reach = gateway::reach(plan.unwrap_or_default(), plan.and(inventory.uid_of(tenant)), &exposed);
        let fingerprint = peer.spec.public_key.parse().context("spec.publicKey")?.fingerprint();
        let barred = why_barred(inventory, tenant, peer);
        let gate =
            Step::new(Layer::Peer, barred.is_none(), barred.unwrap_or_else(|| "it is active and entitled".into()));
        Ok(Self {
            caller: Caller::peer(tenant, scopes, name, &fingerprint),
            allowlist: Some(reach),
            standing: Standing::Subject,
            gate: Some(gate.by(format!("WireGuardPeer/{name}"), None)),
        })
    }
}

/// Why the gateway does not know this peer's key, if it does not.
pub fn why_barred(inventory: &Inventory, tenant: &str, peer: &WireGuardPeer) -> Option<String> {
    let readiness = Readiness::of(peer.status.as_ref().map(|status| &status.common), peer.metadata.generation);
    let is_refused = [Reason::Conflict, Reason::InvalidSpec].iter().any(|it| readiness.reason == it.to_string());
    match peer.spec.activity(Timestamp::now()) {
        Activity::Active if is_refused => Some(readiness.message),
        Activity::Active => peer.spec.check_entitlement(inventory.tenant(tenant).map(|it| &it.spec)).err(),
        other => Some(format!("it is {}", other.to_string().to_lowercase())),
    }
}

/// The verdict follows from specs. This says where the nodes may not be doing what a spec says.
pub fn not_in_force<K: Resource<DynamicType = ()>>(
    inventory: &Inventory,
    object: &K,
    status: Option<&Status>,
) -> Option<String> {
    let Readiness { ready, reason, message } = Readiness::of(status, object.meta().generation);
    (inventory.is_live && !ready)
        .then(|| format!("{}/{} may not be in force ({reason}): {message}", K::kind(&()), object.name_any()))
}
