//! The lab's pods with rules of their own, as on a network that bypasses the node.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use postern_node::place::Place;
use postern_node::rules::applied::{PodLinks, PodState, ServiceEndpoint, Services, Translation, Update};
use postern_node::rules::pod_rules::{BypassingPod, PodRules};
use postern_policy::Protocol;

use super::{Lab, PODS, SERVICES};

pub struct Inside {
    pub rules: PodRules,
    pub pods: BTreeMap<Place, BypassingPod>,
    pub translation: Translation,
}

/// Each frontend with its endpoints, for TCP and UDP.
pub fn services(before: &Services, all: &[(&str, &str)]) -> Arc<Services> {
    let mut frontends: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (protocol, (frontend, endpoint)) in
        [Protocol::Tcp, Protocol::Udp].into_iter().flat_map(|it| all.iter().map(move |own| (it, own)))
    {
        let frontend: SocketAddr = frontend.parse().unwrap();
        let endpoint = ServiceEndpoint::new(endpoint.parse().unwrap());
        frontends.entry((frontend.ip(), protocol, frontend.port())).or_default().push(endpoint);
    }
    Arc::new(before.followed_by(frontends).unwrap())
}

impl Inside {
    pub fn new(lab: &Lab, translation: Translation) -> Self {
        let pod = |host: &super::Host| BypassingPod {
            netns: Arc::new(host.netns()),
            state: None,
            has_run: true,
            had_rules: true,
        };
        Self { rules: PodRules::default(), pods: (1..).map(Place).zip(lab.pods.iter().map(pod)).collect(), translation }
    }

    /// Takes the pods out of what is meant for a node, which then has only its users.
    pub fn divert(&mut self, mut updates: Vec<Update>) -> Vec<Update> {
        let mut has_node = false;
        for update in &mut updates {
            match update {
                Update::Node(node) => {
                    let node = Arc::make_mut(node);
                    (node.is_bypassed, node.holds_unknown_links, has_node) = (true, false, true);
                    if self.translation == Translation::InSocket {
                        node.translation = self.translation;
                    }
                }
                Update::Tenant(tenant, Some(state)) => {
                    let all = std::mem::take(&mut Arc::make_mut(state).pods);
                    for (pod, (_, name)) in self.pods.values_mut().zip(PODS).filter(|(_, it)| it.0 == tenant) {
                        pod.state = Some(Arc::new(PodState {
                            tenant: tenant.clone(),
                            name: name.into(),
                            addresses: all.iter().filter(|it| it.name == name).cloned().collect(),
                            links: PodLinks { judged: ["eth0".into()].into(), to_node: None },
                            translation: self.translation,
                            has_own_stack: false,
                        }));
                    }
                }
                _ => {}
            }
        }
        updates.extend(has_node.then(|| Update::Services(services(&Services::default(), &SERVICES))));
        updates
    }
}
