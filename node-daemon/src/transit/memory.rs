//! The ways that earlier daemons have found. They outlast a reboot, so a path that needed the tunnel is not tried in the clear
//! again.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use postern_crds::internal::{Member, TransitMode};
use serde::{Deserialize, Serialize};

use crate::rules::applied::transit::Way;
use crate::settings::Folders;
use crate::state_file;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    mode: Option<TransitMode>,
    /// This node's. A node that gets other addresses may be on another network.
    addresses: Vec<IpAddr>,
    /// By node, with that node's addresses.
    ways: BTreeMap<String, (Vec<IpAddr>, Way)>,
}

pub struct Memory {
    file: PathBuf,
    current: Saved,
    written: Option<Saved>,
    /// Whether the last daemon here knew no tunnel between nodes. It reached them all directly, and so does this one until a
    /// probe shows that only the tunnel works.
    was_all_direct: bool,
}

impl Memory {
    pub fn load(folders: &Folders) -> Self {
        let file = folders.ways();
        let written: Option<Saved> = state_file::read(&file).pop();
        let was_all_direct = folders.saved().exists() && !file.exists();
        Self { file, current: written.clone().unwrap_or_default(), written, was_all_direct }
    }

    /// The last one that the operator has given.
    pub fn mode(&self) -> Option<TransitMode> {
        self.current.mode
    }

    /// A tunnel that the chart had asked for says nothing of the network, so it is forgotten with that mode.
    pub fn set_mode(&mut self, mode: Option<TransitMode>) {
        if mode.is_some_and(|mode| mode != TransitMode::WireGuard) && self.current.mode == Some(TransitMode::WireGuard)
        {
            self.current.ways.clear();
        }
        self.current.mode = mode.or(self.current.mode);
    }

    pub fn set_own_addresses(&mut self, addresses: &[IpAddr]) {
        if self.current.addresses != addresses {
            self.current.ways.clear();
            self.current.addresses = addresses.into();
        }
    }

    pub fn way_to(&self, node: &Member) -> Option<Way> {
        if self.was_all_direct {
            return Some(Way::Direct);
        }
        let (addresses, way) = self.current.ways.get(&node.name)?;
        (*addresses == node.addresses).then_some(*way)
    }

    /// Replaces all that is remembered.
    pub fn remember(&mut self, ways: Vec<(&Member, Way)>) {
        self.was_all_direct = false;
        self.current.ways =
            ways.into_iter().map(|(node, way)| (node.name.clone(), (node.addresses.clone(), way))).collect();
        if self.written.as_ref() != Some(&self.current) {
            state_file::write(&self.file, [&self.current]);
            self.written = Some(self.current.clone());
        }
    }

    /// The file has been removed.
    pub fn forget(&mut self) {
        (self.current, self.written, self.was_all_direct) = (Saved::default(), None, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_nodes_that_an_older_daemon_knew_are_taken_to_be_direct_and_a_way_outlasts_the_daemon() {
        let folder = tempfile::tempdir().unwrap();
        let folders = Folders { state_dir: folder.path().into(), data_dir: folder.path().into(), pod_namespaces: None };
        let [old, new] = ["old", "new"].map(|name| Member { name: name.into(), index: None, addresses: Vec::new() });
        assert_eq!(Memory::load(&folders).way_to(&old), None);

        std::fs::write(folders.saved(), "{}").unwrap();
        let mut memory = Memory::load(&folders);
        assert_eq!(memory.way_to(&old), Some(Way::Direct));
        memory.remember(vec![(&old, Way::Tunnel)]);
        let memory = Memory::load(&folders);
        assert_eq!([&old, &new].map(|node| memory.way_to(node)), [Some(Way::Tunnel), None]);
        assert_eq!(memory.way_to(&Member { addresses: vec![[10, 0, 0, 1].into()], ..old }), None);
    }
}
