//! Two tenants that use every feature. Whatever is forbidden to them here has first been seen to work.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use postern_e2e::cluster::{self, text};
use postern_e2e::{Caller, Object, Pod, Server, Tenant, dns, eventually};
use serde_json::{Value, json};

use super::clients::Proxy;
use crate::bridges::{Dialler, Partner};
use crate::private::{self, listed_address, server_on};
use crate::vpn::{Laptop, secret, service};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// It stands for `ALSO_LISTED`.
pub const HOST_NAME: &str = "api.acme.example";

/// A server that nothing may reach, and the addresses at which it is tried.
pub struct Closed {
    pub server: Server,
    pub targets: Vec<SocketAddr>,
}

pub struct Scene {
    /// acme's, on an ordinary node and on the gateway.
    pub pods: [Pod; 2],
    /// acme's, on web-1.
    pub user: Caller,
    /// globex's, which no rule restricts.
    pub free_pod: Pod,
    pub free_user: Caller,
    pub laptop: Laptop,
    pub proxy: Proxy,
    pub partner: Partner,

    /// On `outside`, for all that is allowed.
    pub outside: Server,
    /// acme's private address on db-1.
    pub database: SocketAddr,
    /// The partner's server, behind the bridge.
    pub remote: [SocketAddr; 2],
    /// acme's Service that is granted to the partner.
    pub granted: [SocketAddr; 2],
    pub token: String,

    /// On `outside`, and tried at addresses that acme's rules leave out.
    pub unlisted: Server,
    /// On `outside`, on the port that the policy denies.
    pub denied: Server,
    /// acme's second private address, which is not for globex.
    pub private: Closed,
    /// Behind the bridge, into which globex may no longer send.
    pub bridged: Closed,
    /// acme's Service that is no longer exposed to peers or granted to the partner.
    pub withdrawn: Closed,

    _servers: Vec<Server>,
    _objects: Vec<Object>,
    pub acme: Tenant,
    _globex: Tenant,
}

/// The cluster is fresh, so names and UIDs can be fixed, which the fixtures need.
fn tenant(name: &str, uid: u32) -> Result<Tenant> {
    cluster::apply(&json!({"apiVersion": "v1", "kind": "List", "items": [
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}},
        {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default", "namespace": name}},
    ]}))?;
    Ok(Tenant { name: name.into(), uid })
}

/// Lets a peer read one resource. The grant has the resource's name.
fn grant(tenant: &Tenant, peer: &str, kind: &str, id: &str) -> Result<Object> {
    let grant = Object::new("FederationGrant", Some(&tenant.name), id);
    grant.enforce(json!({
        "peer": peer, "remoteSubject": "ops@partner",
        "resourceKind": kind, "resourceId": id, "permissionScopes": ["read"],
    }))?;
    Ok(grant)
}

fn deny_port(port: u16) -> Value {
    json!({"default": "Allow", "rules": [{"name": "one-port", "action": "Deny", "target": {"ports": [{"port": port}]}}]})
}

impl Scene {
    pub fn new() -> Result<Self> {
        let (acme, globex) = (tenant("acme", 5000)?, tenant("globex", 5001)?);
        let (free_object, free_user) = globex.claim_uid("web-1")?;
        let (free_pod, user) = (globex.pod("web", "web-1")?, Caller::on_host("web-1", acme.uid)?);
        let pods = [acme.pod("web", "web-1")?, acme.pod("edge", "gateway-1")?];
        let restricted = [&*pods[0], &*pods[1], &user];

        let database_server = Server::start(Caller::on_host("db-1", 0)?, 3306)?;
        let private_server = Server::start(Caller::on_host("cache-1", 0)?, 6379)?;
        let object = acme.object();
        object.enforce(private::spec(&acme, &[("mysql", "db-1", 3306), ("valkey", "cache-1", 6379)]))?;
        let database = SocketAddr::new(listed_address(&object, 0)?, database_server.port);
        let private =
            Closed { targets: private_server.at([listed_address(&object, 1)?]).into(), server: private_server };
        user.comes_to_reach(&private.targets)?;

        let (_api_pod, api_server, granted) = service(&acme, "api", "db-1")?;
        let (_vault_pod, vault_server, vault) = service(&acme, "vault", "cache-1")?;
        acme.kubectl(&["label", "service", "vault", "postern.dev/expose=true"])?;
        let partner = Partner::new(&acme)?;
        partner.bridge.enforce(partner.spec("Active", json!({"senders": [acme.name, globex.name]})))?;
        partner.start(Dialler::Partner)?;
        let (remote_server, bridged_server) = (server_on(&partner.host.name)?, server_on(&partner.host.name)?);
        let remote = remote_server.at(partner.addresses(1));
        let bridged = Closed { targets: bridged_server.at(partner.addresses(1)).into(), server: bridged_server };
        grant(&acme, &acme.name, "Service", "api")?;
        let vault_grant = grant(&acme, &acme.name, "Service", "vault")?;
        // A peer that has a bridge is heard only through it.
        let skill_grant = grant(&acme, "without-bridge", "skill", "skill-x")?;
        let token = secret(&acme.name, text(&skill_grant.status()?["tokenSecret"])?, "token")?;
        let (laptop, proxy) = (Laptop::new(&acme, "laptop")?, Proxy::new(&acme, database.port())?);

        let (outside, unlisted) = (Server::outside()?, Server::outside()?);
        let denied = Server::start(Caller::on_host("outside", 0)?, 25)?;
        for caller in restricted {
            caller.comes_to_reach([unlisted.at(UNLISTED), denied.at(LISTED)].concat())?;
        }
        free_pod.comes_to_reach(&bridged.targets)?;
        laptop.comes_to_reach(vault)?;
        partner.comes_to_reach([granted, vault].concat())?;

        dns::publish(HOST_NAME, &dns::record(ALSO_LISTED))?;
        let cidrs: Vec<IpAddr> = [LISTED, partner.addresses(1)].concat();
        acme.allow("listed", json!({"cidrs": cidrs}))?;
        acme.allow("named", json!({"hosts": [HOST_NAME]}))?;
        let policy = acme.govern("guardrails", deny_port(denied.port))?;
        partner.bridge.enforce(partner.spec("Active", json!({"senders": [acme.name]})))?;
        vault_grant.patch(json!({"revoked": true}))?;
        acme.kubectl(&["label", "service", "vault", "postern.dev/expose-"])?;
        // No condition announces that a Service is no longer exposed.
        eventually(|| laptop.is_refused(vault))?;
        eventually(|| partner.is_refused(vault))?;
        for caller in restricted {
            caller.reaches([outside.named(HOST_NAME)])?;
        }

        Ok(Self {
            pods,
            user,
            free_pod,
            free_user,
            laptop,
            proxy,
            partner,
            outside,
            database,
            remote,
            granted,
            token,
            unlisted,
            denied,
            private,
            bridged,
            withdrawn: Closed { server: vault_server, targets: vault.into() },
            _servers: vec![database_server, api_server, remote_server],
            _objects: vec![object, free_object, policy],
            acme,
            _globex: globex,
        })
    }

    pub fn restricted_callers(&self) -> [&Caller; 3] {
        [&self.pods[0], &self.pods[1], &self.user]
    }
}
