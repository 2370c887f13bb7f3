//! A peer's configuration, in the format of `wg-quick`. The client adds its `PrivateKey`.

use std::collections::BTreeSet;
use std::net::IpAddr;

use postern_policy::gateway::{DEFAULT_PORTS, ServicePort};
use postern_policy::{Cidr, Protocol, PublicKey, SecretKey};

/// A service that `postern proxy` offers. Its name is a DNS label, so it cannot break out of its comment.
#[derive(Debug)]
pub struct Listing {
    pub name: String,
    pub address: IpAddr,
    pub port: u16,
}

/// The private listeners, then each TCP port of the exposed Services on their first ClusterIP. A name that is taken
/// gets its port added.
pub fn listings(mut listings: Vec<Listing>, exposed: &[ServicePort]) -> Vec<Listing> {
    let mut taken = BTreeSet::from_iter(listings.iter().map(|listing| listing.name.clone()));
    for service in exposed.chunk_by(|one, next| one.name == next.name) {
        for port in service.iter().filter(|port| port.protocol == Protocol::Tcp && port.address == service[0].address) {
            let mut names = [port.name.clone(), format!("{}-{}", port.name, port.port)].into_iter();
            let name = names.find(|name| taken.insert(name.clone()));
            listings.extend(name.map(|name| Listing { name, address: port.address, port: port.port }));
        }
    }
    listings
}

/// The comment that tells `postern proxy` which services there are.
pub fn services_block(listings: &[Listing]) -> String {
    let lines = listings.iter().map(|Listing { name, address, port }| {
        if DEFAULT_PORTS.contains(&(name, *port)) {
            format!("# {name}={address}\n")
        } else {
            format!("# {name}=[{address}]:{port}\n")
        }
    });
    format!("# hosting-cli:services\n{}", String::from_iter(lines))
}

pub struct ClientConfig<'a> {
    pub addresses: [IpAddr; 2],
    pub gateway_key: PublicKey,
    pub preshared_key: SecretKey,
    pub endpoint: String,
    /// The Service ranges are always among them, so that a Service exposed later needs no new configuration.
    pub routed: Vec<Cidr>,
    /// A [`services_block`].
    pub services: &'a str,
}

impl ClientConfig<'_> {
    pub fn render(&self) -> String {
        let list = |ranges: &[Cidr]| Vec::from_iter(ranges.iter().map(Cidr::to_string)).join(", ");
        let lines = [
            "[Interface]".to_owned(),
            format!("Address = {}", list(&self.addresses.map(Cidr::from))),
            String::new(),
            "[Peer]".to_owned(),
            format!("PublicKey = {}", self.gateway_key),
            format!("PresharedKey = {}", self.preshared_key.reveal()),
            format!("Endpoint = {}", self.endpoint),
            format!("AllowedIPs = {}", list(&self.routed)),
            "PersistentKeepalive = 25".to_owned(),
            String::new(),
        ];
        lines.join("\n") + "\n" + self.services
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_come_in_their_order_and_each_service_has_a_name_of_its_own() {
        let ip = |text: &str| text.parse().unwrap();
        let private = |name: &str, port| Listing { name: name.into(), address: ip("fd00:6d16:101::1388"), port };
        let exposed = [("10.96.0.5", 80), ("10.96.0.5", 443), ("fd00:96::5", 80)].map(|(address, port)| ServicePort {
            name: "web".into(),
            address: ip(address),
            protocol: Protocol::Tcp,
            port,
        });
        let config = ClientConfig {
            addresses: [ip("fd00:6d16:ffff::1"), ip("10.250.0.1")],
            gateway_key: PublicKey([0; 32]),
            preshared_key: SecretKey::new([255; 32]),
            endpoint: "gw.example.com:51820".into(),
            routed: vec!["fd00:6d16::/32".parse().unwrap(), "10.96.0.0/16".parse().unwrap()],
            services: &services_block(&listings(vec![private("mysql", 3306), private("valkey", 6380)], &exposed)),
        };
        let expected = "[Interface]
Address = fd00:6d16:ffff::1/128, 10.250.0.1/32

[Peer]
PublicKey = AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
PresharedKey = //////////////////////////////////////////8=
Endpoint = gw.example.com:51820
AllowedIPs = fd00:6d16::/32, 10.96.0.0/16
PersistentKeepalive = 25

# hosting-cli:services
# mysql=fd00:6d16:101::1388
# valkey=[fd00:6d16:101::1388]:6380
# web=[10.96.0.5]:80
# web-443=[10.96.0.5]:443
";
        assert_eq!(config.render(), expected);
    }
}
