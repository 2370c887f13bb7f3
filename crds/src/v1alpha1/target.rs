//! The destinations that egress rules and policies list.

use postern_policy::rules::{self, Group};
use postern_policy::{PortList, PortRange};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::LabelSelector;
use crate::fields::{self, CidrText, HostText, InvalidField, convert_all};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Protocol {
    Tcp,
    Udp,
    Sctp,
    Icmp,
}

impl Protocol {
    /// `None` for ICMP.
    pub fn with_ports(self) -> Option<postern_policy::Protocol> {
        match self {
            Self::Tcp => Some(postern_policy::Protocol::Tcp),
            Self::Udp => Some(postern_policy::Protocol::Udp),
            Self::Sctp => Some(postern_policy::Protocol::Sctp),
            Self::Icmp => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Udp => "UDP",
            Self::Sctp => "SCTP",
            Self::Icmp => "ICMP",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Tcp, Self::Udp, Self::Sctp, Self::Icmp].into_iter().find(|protocol| protocol.name() == name)
    }
}

/// A port, a range of ports, or all of one protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.port) || has(self.protocol)", "message": "give a port, a protocol or both"},
    {"rule": "!has(self.endPort) || has(self.port)", "message": "needs a port", "fieldPath": ".endPort"},
    {"rule": "!has(self.endPort) || !has(self.port) || self.endPort >= self.port", "message": "must not be below port", "fieldPath": ".endPort"},
    {"rule": "!has(self.port) || !has(self.protocol) || self.protocol != 'ICMP'", "message": "ICMP has no ports", "fieldPath": ".port"},
]))]
#[non_exhaustive]
pub struct Port {
    /// The port, or the first of a range. Omitted: all of `protocol`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<i64>,
    /// The last port of a range. It is included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub end_port: Option<i64>,
    /// `ICMP` is echo, in both families. Omitted: TCP, UDP and SCTP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
}

impl Port {
    pub fn new(protocol: Option<Protocol>, port: Option<i64>, end_port: Option<i64>) -> Self {
        Self { port, end_port, protocol }
    }

    fn range(&self) -> Result<PortRange, String> {
        match (self.protocol, self.port, self.end_port) {
            (_, None, Some(_)) => Err("endPort needs a port".into()),
            (None, None, None) => Err("give a port, a protocol or both".into()),
            (Some(protocol), None, None) => Ok(protocol.with_ports().map_or(PortRange::ECHO, PortRange::all_of)),
            (Some(Protocol::Icmp), Some(_), _) => Err("ICMP has no ports".into()),
            (protocol, Some(first), last) => {
                PortRange::new(protocol.and_then(Protocol::with_ports), first, last.unwrap_or(first))
                    .map_err(|error| error.to_string())
            }
        }
    }
}

impl From<fields::Port> for Port {
    fn from(fields::Port { port, end_port, protocol }: fields::Port) -> Self {
        let protocol = protocol.map(|protocol| match protocol {
            fields::Protocol::Tcp => Protocol::Tcp,
            fields::Protocol::Udp => Protocol::Udp,
            fields::Protocol::Sctp => Protocol::Sctp,
        });
        Self { port: Some(port), end_port, protocol }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ServiceTarget {
    /// The Service's namespace.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub namespace: String,
    /// The Service's name.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
}

impl ServiceTarget {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.to_owned(), name: name.to_owned() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PodsTarget {
    /// The pods' namespaces, by their labels. `{}` selects all.
    pub namespace_selector: LabelSelector,
    /// Omitted: all pods of those namespaces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<LabelSelector>,
}

impl PodsTarget {
    pub fn new(namespace_selector: LabelSelector, pod_selector: Option<LabelSelector>) -> Self {
        Self { namespace_selector, pod_selector }
    }
}

/// The union of `cidrs`, `hosts`, `services`, `pods` and `withinTenant`, on `ports`. With none of them: any address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Target {
    /// Addresses, or ranges in CIDR form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub cidrs: Vec<CidrText>,
    /// Host names. `*.example.com` matches one or more labels, `db-*` matches within one, and `*` matches any name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub hosts: Vec<HostText>,
    /// Services: their ports, at their addresses and at their endpoints.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub services: Vec<ServiceTarget>,
    /// Pods, by their own and their namespaces' labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub pods: Vec<PodsTarget>,
    /// The pods and private addresses of the caller's own tenant.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub within_tenant: bool,
    /// Ranges that this rule does not match, whatever else it lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub except: Vec<CidrText>,
    /// Omitted: all traffic, ICMP too. Of a Service they are its own ports, not its endpoints'.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
}

/// The lists that a [`Target`] and an egress rule have in common.
pub(super) struct TargetFields<'a> {
    pub cidrs: &'a [CidrText],
    pub hosts: &'a [HostText],
    pub services: &'a [ServiceTarget],
    pub pods: &'a [PodsTarget],
    pub except: &'a [CidrText],
    pub ports: &'a [Port],
}

impl TargetFields<'_> {
    /// `path` is that of the object that has the lists.
    pub fn compile(&self, path: &str) -> Result<rules::Target, InvalidField> {
        let field = |name: &str| format!("{path}.{name}");
        let cidrs = convert_all(&field("cidrs"), self.cidrs, CidrText::parse)?;
        let hosts = convert_all(&field("hosts"), self.hosts, HostText::parse)?;
        let ports: PortList = convert_all(&field("ports"), self.ports, Port::range)?;
        let mut groups = Vec::new();
        for ServiceTarget { namespace, name } in self.services {
            groups.push(Group::Service { namespace: namespace.clone(), name: name.clone(), ports: ports.clone() });
        }
        for (index, PodsTarget { namespace_selector, pod_selector }) in self.pods.iter().enumerate() {
            let namespaces = namespace_selector.compile(&field(&format!("pods[{index}].namespaceSelector")))?;
            let pods = pod_selector.as_ref().map(|it| it.compile(&field(&format!("pods[{index}].podSelector"))));
            groups.push(Group::Pods { namespaces, pods: pods.transpose()?.unwrap_or_default() });
        }
        let mut target = rules::Target::new(cidrs, hosts, ports);
        target.groups = groups.into();
        target.except = convert_all(&field("except"), self.except, CidrText::parse)?;
        Ok(target)
    }
}

impl Target {
    pub(super) fn compile(&self, path: &str) -> Result<rules::Target, InvalidField> {
        let Self { cidrs, hosts, services, pods, within_tenant, except, ports } = self;
        let mut target = TargetFields { cidrs, hosts, services, pods, except, ports }.compile(path)?;
        target.within_tenant = *within_tenant;
        Ok(target)
    }
}
