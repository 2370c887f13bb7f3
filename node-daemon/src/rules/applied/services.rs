//! Where each Service leads, for rules that cannot see it being translated.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use postern_policy::Protocol;
use postern_policy::rules::Socket;

/// When a Service's address is replaced by an endpoint's, as seen from the rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Translation {
    /// Before them and by netfilter, so they see both.
    #[default]
    Visible,
    /// After them, so they see only what was dialled.
    Later,
    /// In the caller's socket, so they see only the endpoint. A pod's raw socket is still translated later.
    InSocket,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ServiceEndpoint {
    pub socket: SocketAddr,
    /// Whether new connections can go to it.
    pub is_serving: bool,
    /// The namespace of its pod, if Kubernetes' own controller has listed it.
    pub namespace: Option<Arc<str>>,
    /// Whether only an entry in `externalIPs` leads to it. A rule that names such a frontend never stands for it.
    pub is_claimed: bool,
}

impl ServiceEndpoint {
    pub fn new(socket: SocketAddr) -> Self {
        Self { socket, is_serving: true, namespace: None, is_claimed: false }
    }
}

/// A *frontend* is an address and port at which a Service is dialled.
#[derive(Debug, Default)]
pub struct Services {
    endpoints: BTreeMap<Socket, Vec<ServiceEndpoint>>,
    /// By endpoint.
    frontends: BTreeMap<Socket, Vec<SocketAddr>>,
    /// The frontends that are only claimed, by the address of each endpoint.
    claims: BTreeSet<(IpAddr, IpAddr)>,
    generation: u64,
    /// The addresses of the frontends and endpoints that the last generation had otherwise.
    moved: BTreeSet<IpAddr>,
}

impl Services {
    /// The next generation, with these frontends. `None` if nothing has changed.
    pub fn followed_by(&self, endpoints: BTreeMap<Socket, Vec<ServiceEndpoint>>) -> Option<Self> {
        let mut moved = BTreeSet::new();
        for (one, other) in [(&self.endpoints, &endpoints), (&endpoints, &self.endpoints)] {
            for (frontend, own) in one.iter().filter(|&(frontend, own)| other.get(frontend) != Some(own)) {
                moved.extend(own.iter().map(|endpoint| endpoint.socket.ip()).chain([frontend.0]));
            }
        }
        if moved.is_empty() {
            return None;
        }
        let mut frontends: BTreeMap<Socket, Vec<SocketAddr>> = BTreeMap::new();
        for (&(address, protocol, port), own) in &endpoints {
            for ServiceEndpoint { socket, .. } in own.iter().filter(|endpoint| !endpoint.is_claimed) {
                frontends.entry((socket.ip(), protocol, socket.port())).or_default().push((address, port).into());
            }
        }
        let claims = endpoints.iter().flat_map(|(frontend, own)| {
            own.iter().filter(|endpoint| endpoint.is_claimed).map(|endpoint| (endpoint.socket.ip(), frontend.0))
        });
        Some(Self { claims: claims.collect(), endpoints, frontends, generation: self.generation + 1, moved })
    }

    /// The addresses that mean something else than in `before`. `None` if that is not known.
    pub fn moved_since(&self, before: &Self) -> Option<&BTreeSet<IpAddr>> {
        (self.generation == before.generation + 1).then_some(&self.moved)
    }

    /// `None` if the socket is no frontend.
    pub fn endpoints(&self, frontend: Socket) -> Option<&[ServiceEndpoint]> {
        self.endpoints.get(&frontend).map(Vec::as_slice)
    }

    pub fn frontends(&self, endpoint: Socket) -> &[SocketAddr] {
        self.frontends.get(&endpoint).map_or(&[], Vec::as_slice)
    }

    /// The addresses that the rules may see in place of a Service's connection. One may come several times.
    pub fn addresses(&self, translation: Translation) -> impl Iterator<Item = IpAddr> {
        let of_endpoints = (translation == Translation::InSocket).then(|| self.frontends.keys());
        self.endpoints.keys().chain(of_endpoints.into_iter().flatten()).map(|&(address, ..)| address)
    }

    /// The frontends and endpoints that have this address.
    pub fn sockets_at(&self, address: IpAddr) -> BTreeSet<Socket> {
        at(&self.endpoints, address).map(|it| *it.0).chain(at(&self.frontends, address).map(|it| *it.0)).collect()
    }

    /// These addresses, with those of their endpoints and of their frontends.
    pub fn with_relatives(&self, addresses: &BTreeSet<IpAddr>) -> BTreeSet<IpAddr> {
        let mut all = addresses.clone();
        for &address in addresses {
            all.extend(at(&self.endpoints, address).flat_map(|(_, own)| own).map(|it| it.socket.ip()));
            all.extend(at(&self.frontends, address).flat_map(|(_, own)| own).map(SocketAddr::ip));
            let claims = self.claims.range((address, Ipv4Addr::UNSPECIFIED.into())..).take_while(|it| it.0 == address);
            all.extend(claims.map(|&(_, frontend)| frontend));
        }
        all
    }
}

fn at<T>(by_socket: &BTreeMap<Socket, T>, address: IpAddr) -> impl Iterator<Item = (&Socket, &T)> {
    by_socket.range((address, Protocol::ALL[0], 0)..).take_while(move |((found, ..), _)| *found == address)
}
