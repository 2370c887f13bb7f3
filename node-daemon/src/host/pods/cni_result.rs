//! One file of the container runtime's cache of CNI results, as libcni writes it.

use std::net::IpAddr;

use serde::Deserialize;

/// What one network gave one pod.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CniResult {
    pub namespace: String,
    pub name: String,
    /// Empty if the runtime does not pass it.
    pub pod_uid: String,
    /// The names of the links on the node that the plugins say they have used.
    pub node_links: Vec<String>,
    /// That of the pod's `eth0`. A tenant can choose those of further interfaces.
    pub mac: Option<String>,
    pub addresses: Vec<IpAddr>,
    pub resolvers: Vec<IpAddr>,
    pub search_domains: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct CacheFile {
    if_name: String,
    cni_args: Vec<(String, String)>,
    capability_args: Capabilities,
    result: PluginResult,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Capabilities {
    dns: Dns,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Dns {
    #[serde(alias = "Servers")]
    servers: Option<Vec<String>>,
    #[serde(alias = "Searches")]
    searches: Option<Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PluginResult {
    interfaces: Option<Vec<PluginInterface>>,
    ips: Option<Vec<PluginAddress>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PluginInterface {
    name: String,
    mac: Option<String>,
    /// Empty for a link on the node.
    sandbox: String,
}

#[derive(Deserialize)]
struct PluginAddress {
    address: String,
}

impl CniResult {
    /// `None` for a file that is not whole yet, that is about loopback, or that is not about a pod.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let file: CacheFile = serde_json::from_slice(bytes).ok()?;
        if file.if_name == "lo" {
            return None;
        }
        let argument = |name: &str| file.cni_args.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str());
        let (on_node, in_pod): (Vec<PluginInterface>, Vec<PluginInterface>) =
            file.result.interfaces.into_iter().flatten().partition(|interface| interface.sandbox.is_empty());
        let eth0 = in_pod.into_iter().find(|interface| interface.name == "eth0" && file.if_name == "eth0");
        let addresses = file.result.ips.iter().flatten().filter_map(|ip| ip.address.split('/').next()?.parse().ok());
        Some(Self {
            namespace: argument("K8S_POD_NAMESPACE")?.to_owned(),
            name: argument("K8S_POD_NAME")?.to_owned(),
            pod_uid: argument("K8S_POD_UID").unwrap_or_default().to_owned(),
            node_links: on_node.into_iter().map(|interface| interface.name).collect(),
            mac: eth0.and_then(|interface| interface.mac).map(|mac| mac.to_lowercase()),
            addresses: addresses.collect(),
            resolvers: file.capability_args.dns.servers.iter().flatten().filter_map(|it| it.parse().ok()).collect(),
            search_domains: file.capability_args.dns.searches.unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn file(if_name: &str, result: Value) -> Vec<u8> {
        let arguments = [["IgnoreUnknown", "1"], ["K8S_POD_NAMESPACE", "acme"], ["K8S_POD_NAME", "web"]];
        let capabilities =
            json!({"dns": {"Servers": ["10.96.0.10"], "Searches": ["corp.example"]}, "portMappings": null});
        json!({"ifName": if_name, "cniArgs": arguments, "capabilityArgs": capabilities, "result": result})
            .to_string()
            .into()
    }

    #[test]
    fn a_result_gives_the_pod_its_links_addresses_and_resolvers() {
        let interfaces = json!([{"name": "veth1"}, {"name": "eth0", "mac": "0A:00:00:00:00:01", "sandbox": "/n"}]);
        let ips = json!([{"address": "10.244.0.2/24", "interface": 1}, {"address": "fd00::2/64"}]);
        let whole = file("eth0", json!({"interfaces": interfaces, "ips": ips}));
        let expected = CniResult {
            namespace: "acme".into(),
            name: "web".into(),
            pod_uid: String::new(),
            node_links: vec!["veth1".into()],
            mac: Some("0a:00:00:00:00:01".into()),
            addresses: vec!["10.244.0.2".parse().unwrap(), "fd00::2".parse().unwrap()],
            resolvers: vec!["10.96.0.10".parse().unwrap()],
            search_domains: vec!["corp.example".into()],
        };
        assert_eq!(CniResult::parse(&whole), Some(expected));
        assert_eq!(CniResult::parse(&whole[..whole.len() - 1]), None);
        assert_eq!(CniResult::parse(&file("lo", json!({}))), None);
        assert_eq!(CniResult::parse(&file("net1", json!({"interfaces": interfaces}))).unwrap().mac, None);
    }
}
