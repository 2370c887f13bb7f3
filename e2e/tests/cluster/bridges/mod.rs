//! Bridges and grants in the kernel, with plain WireGuard on the far side.

mod disruptive;
mod inbound;
mod outbound;
mod second_cluster;
mod status;

use std::net::IpAddr;
use std::ops::Deref;

use anyhow::Result;
use postern_e2e::cluster::{self, text};
use postern_e2e::{Caller, KeyPair, Object, Tenant, Visitor};
use serde_json::{Value, json};

pub const SERVICE_RANGES: [&str; 2] = ["10.96.0.0/16", "fd00:10:96::/112"];
/// Whose users send into bridges.
const WEB_NODE: &str = "web-1";
const PORT: u16 = 51820;

pub fn pod_ranges() -> Result<[&'static str; 2]> {
    Ok(if cluster::is_cloud()? {
        ["172.30.8.0/21", "fc00:30::10:0/108"]
    } else {
        ["10.244.0.0/16", "fd00:10:244::/56"]
    })
}

/// Another organisation's WireGuard host, and the bridge to it. Its ranges lie within those of `outside`, which
/// therefore gets whatever is sent to them in the clear.
pub struct Partner {
    caller: Caller,
    pub bridge: Object,
    peer: String,
    network: String,
    keys: KeyPair,
    pub host: Visitor,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dialler {
    Cluster,
    Partner,
}

impl Partner {
    /// With no bridge yet.
    pub fn new(tenant: &Tenant) -> Result<Self> {
        let host = Visitor::new()?;
        Ok(Self {
            caller: host.caller()?,
            bridge: Object::new("NetworkBridge", None, &format!("{}-{}", tenant.name, host.number)),
            peer: tenant.name.clone(),
            network: format!("019fab12-3456-7890-abcd-ef0123456{}", host.number),
            keys: KeyPair::new()?,
            host,
        })
    }

    /// With an Active bridge that it dials. `tunnel` adds to the spec's.
    fn connected(tenant: &Tenant, tunnel: Value) -> Result<Self> {
        let partner = Self::new(tenant)?;
        partner.bridge.enforce(partner.spec("Active", tunnel))?;
        partner.start(Dialler::Partner)?;
        Ok(partner)
    }

    fn ranges(&self) -> [String; 2] {
        [format!("10.3.{}.0/24", self.host.number), format!("2001:db8::{}:0/112", self.host.number)]
    }

    /// It has the addresses 1 and 2 of its ranges.
    pub fn addresses(&self, last: u8) -> [IpAddr; 2] {
        let number = self.host.number;
        [format!("10.3.{number}.{last}"), format!("2001:db8::{number}:{last}")]
            .map(|it| it.parse().expect("an address"))
    }

    pub fn spec(&self, state: &str, mut tunnel: Value) -> Value {
        tunnel["publicKey"] = json!(self.keys.public);
        tunnel["remoteCidrs"] = json!(self.ranges());
        json!({"peer": self.peer, "networkId": self.network, "state": state, "tunnel": tunnel})
    }

    pub fn endpoint(&self) -> String {
        format!("{}:{PORT}", self.host.address)
    }

    /// Brings its end up, from what the bridge's status tells it.
    pub fn start(&self, dialler: Dialler) -> Result<()> {
        let web_node = cluster::node_addresses(WEB_NODE)?.map(|it| it.to_string());
        self.start_for(dialler, &[pod_ranges()?, SERVICE_RANGES, web_node.each_ref().map(String::as_str)].concat())?;
        self.speak_from(1)
    }

    /// Brings its end up, and takes these ranges for the cluster's.
    pub fn start_for(&self, dialler: Dialler, ranges: &[&str]) -> Result<()> {
        let status = self.bridge.status()?;
        let addresses = Vec::from_iter([1, 2].into_iter().flat_map(|it| self.addresses(it)).map(|it| it.to_string()));
        let mut config = format!(
            "[Interface]\nPrivateKey = {}\nListenPort = {PORT}\nAddress = {}\n[Peer]\nPublicKey = {}\nAllowedIPs = {}\n",
            self.keys.private,
            addresses.join(","),
            text(&status["localPublicKey"])?,
            ranges.join(","),
        );
        if dialler == Dialler::Partner {
            config += &format!("Endpoint = {}\nPersistentKeepalive = 25\n", text(&status["localEndpoint"])?);
        }
        self.host.wg_quick(&config)
    }

    /// Chooses the source of what it sends to Services.
    fn speak_from(&self, last: u8) -> Result<()> {
        let routes = SERVICE_RANGES.into_iter().zip(self.addresses(last));
        let script = routes.map(|(range, source)| format!("ip route replace {range} dev wg0 src {source}\n"));
        self.host.shell(&String::from_iter(script)).map(drop)
    }

    fn move_to(&self, state: &str) -> Result<()> {
        self.bridge.patch(json!({"state": state}))?;
        self.bridge.wait_until_ready()
    }

    /// A grant of a Service to this partner, with these further fields.
    fn grant_spec(&self, service: &str, mut spec: Value) -> Value {
        spec["peer"] = json!(self.peer);
        spec["remoteSubject"] = json!("ops@partner");
        spec["resourceKind"] = json!("Service");
        spec["resourceId"] = json!(service);
        spec["permissionScopes"] = json!(["read"]);
        spec
    }
}

impl Deref for Partner {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

fn grant(tenant: &Tenant, name: &str) -> Object {
    Object::new("FederationGrant", Some(&tenant.name), name)
}
