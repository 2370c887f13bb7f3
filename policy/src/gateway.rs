//! What a VPN peer reaches.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::egress::{Allowlist, Rule};
use crate::private::{AddressPlan, Role};
use crate::{PortRange, Protocol, PublicKey, SecretKey, Target};

/// The roles of the nodes on which a peer reaches its tenant's address.
pub const REACHABLE_ROLES: [Role; 2] = [Role::Database, Role::Valkey];

/// The services of a client configuration that are written without their port.
pub const DEFAULT_PORTS: [(&str, u16); 2] = [("mysql", 3306), ("valkey", 6379)];

/// One port of one ClusterIP.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServicePort {
    /// The Service's name.
    pub name: String,
    pub address: IpAddr,
    pub protocol: Protocol,
    pub port: u16,
}

impl ServicePort {
    pub fn rule(&self) -> Rule {
        let ports = PortRange::new(Some(self.protocol), self.port.into(), self.port.into()).into_iter().collect();
        let target = Target { cidrs: vec![self.address.into()].into(), hosts: Vec::new(), ports };
        Rule { name: format!("Service {}", self.name), target }
    }
}

/// All that a peer of the tenant with this UID and these exposed Services reaches. Which ports of a private address
/// are open is a layer of its own.
pub fn reach(plan: AddressPlan, uid: Option<u32>, exposed: &[ServicePort]) -> Allowlist {
    let private = uid.into_iter().flat_map(|uid| {
        REACHABLE_ROLES.map(|role| Rule {
            name: format!("own address on a {role} node"),
            target: Target {
                cidrs: role.indices().map(|index| plan.tenant_address(index, uid).into()).collect(),
                ..Target::default()
            },
        })
    });
    Allowlist { rules: private.chain(exposed.iter().map(ServicePort::rule)).collect() }
}

/// The keys that follow from the gateway's one secret, so that no Plan need carry any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewaySecret(pub SecretKey);

impl GatewaySecret {
    pub fn vpn_key(&self) -> SecretKey {
        self.0.derive("vpn private key", b"")
    }

    pub fn bridge_key(&self) -> SecretKey {
        self.0.derive("bridge private key", b"")
    }

    pub fn preshared_key(&self, peer: &PublicKey) -> SecretKey {
        self.0.derive("preshared key", &peer.0)
    }
}
