//! What the compiler is told besides the objects: the chart's values, and the keys.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use postern_crds::Coverage;
use postern_crds::internal::TransitMode;
use postern_policy::federation::TokenKey;
use postern_policy::gateway::GatewaySecret;
use postern_policy::{Cidr, HostName, PublicKey, SecretKey};
use postern_runtime::{Key, STARTUP_TAINT};

/// The default is that of the chart. The operator's flags of the same names describe each field.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The namespace that Postern runs in.
    pub namespace: String,
    pub cluster_id: String,
    /// Besides `kube-system` and [`Self::namespace`].
    pub exempt_namespaces: Vec<String>,
    pub pod_cidrs: Vec<Cidr>,
    /// Which nodes run a daemon.
    pub coverage: Coverage,
    pub startup_taint: String,

    pub dns_service: Key,
    /// The DNS servers that the kubelet gives pods.
    pub cluster_dns: Vec<IpAddr>,
    pub cluster_domain: Option<HostName>,
    pub resolvers: Vec<IpAddr>,
    pub extra_resolvers: Vec<IpAddr>,

    pub gateway_endpoint: Option<String>,
    pub gateway_port: u16,
    pub gateway_ipv4_pool: Cidr,
    pub federation_endpoint: Option<String>,
    pub federation_port: u16,
    pub transit: TransitMode,
    pub transit_port: u16,

    pub max_peers_per_tenant: usize,
    pub max_grants_per_tenant: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            namespace: "postern-system".into(),
            cluster_id: "postern".into(),
            exempt_namespaces: Vec::new(),
            pod_cidrs: Vec::new(),
            coverage: Coverage::default(),
            startup_taint: STARTUP_TAINT.into(),
            dns_service: Key::new("kube-system", "kube-dns"),
            cluster_dns: Vec::new(),
            cluster_domain: None,
            resolvers: Vec::new(),
            extra_resolvers: Vec::new(),
            gateway_endpoint: None,
            gateway_port: 51820,
            gateway_ipv4_pool: Cidr::around(Ipv4Addr::new(10, 250, 0, 0).into(), 16).expect("16 bits fit in IPv4"),
            federation_endpoint: None,
            federation_port: 51821,
            transit: TransitMode::Auto,
            transit_port: 51822,
            max_peers_per_tenant: 1000,
            max_grants_per_tenant: 1000,
        }
    }
}

impl Settings {
    /// Reads a value for [`Self::gateway_ipv4_pool`].
    pub fn parse_ipv4_pool(text: &str) -> Result<Cidr, String> {
        let range = text.parse::<Cidr>().map_err(|error| error.to_string())?;
        if !range.is_ipv4() || range.prefix_len() > 30 {
            return Err("expected an IPv4 range of at least four addresses".into());
        }
        Ok(range)
    }

    /// The namespaces that no rule ever applies to.
    pub fn all_exempt_namespaces(&self) -> BTreeSet<String> {
        let always = ["kube-system".to_owned(), self.namespace.clone()];
        self.exempt_namespaces.iter().cloned().chain(always).collect()
    }
}

/// The two keys that all others are derived from. One is `None` while its Secret is missing or cannot be read.
#[derive(Default)]
pub struct Keys {
    pub gateway: Option<GatewayKeys>,
    pub token: Option<TokenKey>,
}

/// The gateway's secret, with the public keys of its two tunnels.
pub struct GatewayKeys {
    pub(crate) secret: GatewaySecret,
    pub(crate) vpn: PublicKey,
    pub(crate) bridges: PublicKey,
}

impl GatewayKeys {
    pub fn new(key: SecretKey) -> Self {
        let secret = GatewaySecret(key);
        Self { vpn: secret.vpn_key().public_key(), bridges: secret.bridge_key().public_key(), secret }
    }
}
