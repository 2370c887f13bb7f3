//! The container runtime's cache of CNI results, which names a pod's link and addresses before the pod's first
//! instruction. The API has them only after the images are pulled and the `postStart` hooks have ended.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use postern_runtime::Key;
use serde::Deserialize;

/// A file holds the pod's annotations, of at most 256 KiB, and the network's configuration.
const MAX_FILE_BYTES: u64 = 4 << 20;
const RESULTS: &str = "results";

/// What one network gave one pod.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CniResult {
    pub pod: Key,
    /// Empty if the runtime does not pass it.
    pub pod_uid: String,
    /// The names of the links on the node that the plugins say they have used.
    pub node_links: Vec<String>,
    /// That of the pod's `eth0`. A tenant can choose those of further interfaces.
    pub mac: Option<String>,
    pub addresses: Vec<IpAddr>,
    pub resolvers: Vec<IpAddr>,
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
            pod: Key::new(argument("K8S_POD_NAMESPACE")?, argument("K8S_POD_NAME")?),
            pod_uid: argument("K8S_POD_UID").unwrap_or_default().to_owned(),
            node_links: on_node.into_iter().map(|interface| interface.name).collect(),
            mac: eth0.and_then(|interface| interface.mac).map(|mac| mac.to_lowercase()),
            addresses: addresses.collect(),
            resolvers: file.capability_args.dns.servers.iter().flatten().filter_map(|it| it.parse().ok()).collect(),
        })
    }
}

struct Entry {
    modified: SystemTime,
    length: u64,
    result: Option<CniResult>,
}

/// The folder outlives a reboot, so a result counts only while a link bears it out.
#[derive(Default)]
pub struct CniCache {
    folder: Option<PathBuf>,
    entries: BTreeMap<OsString, Entry>,
}

impl CniCache {
    /// `folder` is the one that holds `results`.
    pub fn new(folder: Option<&Path>) -> Self {
        Self { folder: folder.map(|folder| folder.join(RESULTS)), entries: BTreeMap::new() }
    }

    /// The newest first.
    pub fn results(&self) -> Vec<&CniResult> {
        let mut entries = Vec::from_iter(self.entries.values());
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.modified));
        entries.into_iter().filter_map(|entry| entry.result.as_ref()).collect()
    }

    /// Reads the files that have changed, and returns the pods that they are about.
    pub fn refresh(&mut self) -> Vec<Key> {
        let Some(folder) = &self.folder else { return Vec::new() };
        let mut before = std::mem::take(&mut self.entries);
        let mut changed = Vec::new();
        for file in fs::read_dir(folder).into_iter().flatten().flatten() {
            let Ok(metadata) = file.metadata() else { continue };
            let (modified, length) = (metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH), metadata.len());
            if !metadata.is_file() || length > MAX_FILE_BYTES {
                continue;
            }
            let known = before.remove(&file.file_name()).filter(|it| (it.modified, it.length) == (modified, length));
            let entry = known.unwrap_or_else(|| {
                let result = fs::read(file.path()).ok().and_then(|bytes| CniResult::parse(&bytes));
                changed.extend(result.iter().map(|result| result.pod.clone()));
                Entry { modified, length, result }
            });
            self.entries.insert(file.file_name(), entry);
        }
        changed
    }
}

/// Becomes readable when the runtime has written a result.
pub struct CacheMonitor {
    inotify: Inotify,
    results: PathBuf,
}

impl CacheMonitor {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        inotify.add_watch(folder, AddWatchFlags::IN_CREATE)?;
        let monitor = Self { inotify, results: folder.join(RESULTS) };
        monitor.watch_results();
        Ok(monitor)
    }

    /// Reads the waiting events, and tells whether there were any.
    pub fn has_news(&mut self) -> io::Result<bool> {
        let mut any = false;
        loop {
            match self.inotify.read_events() {
                Ok(_) => any = true,
                Err(Errno::EAGAIN) => break,
                Err(error) => return Err(error.into()),
            }
        }
        self.watch_results();
        Ok(any)
    }

    /// The runtime makes the folder with the node's first pod, so it may not exist yet.
    fn watch_results(&self) {
        match self.inotify.add_watch(&self.results, AddWatchFlags::IN_CLOSE_WRITE | AddWatchFlags::IN_MOVED_TO) {
            Ok(_) | Err(Errno::ENOENT) => {}
            Err(error) => tracing::warn!(%error, "watching the CNI cache failed"),
        }
    }
}

impl AsRawFd for CacheMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.inotify.as_fd().as_raw_fd()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn file(if_name: &str, result: Value) -> Vec<u8> {
        let arguments = [["IgnoreUnknown", "1"], ["K8S_POD_NAMESPACE", "acme"], ["K8S_POD_NAME", "web"]];
        let capabilities = json!({"dns": {"Servers": ["10.96.0.10"], "Searches": null}, "portMappings": null});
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
            pod: Key::new("acme", "web"),
            pod_uid: String::new(),
            node_links: vec!["veth1".into()],
            mac: Some("0a:00:00:00:00:01".into()),
            addresses: vec!["10.244.0.2".parse().unwrap(), "fd00::2".parse().unwrap()],
            resolvers: vec!["10.96.0.10".parse().unwrap()],
        };
        assert_eq!(CniResult::parse(&whole), Some(expected));
        assert_eq!(CniResult::parse(&whole[..whole.len() - 1]), None);
        assert_eq!(CniResult::parse(&file("lo", json!({}))), None);
        assert_eq!(CniResult::parse(&file("net1", json!({"interfaces": interfaces}))).unwrap().mac, None);
    }
}
