//! The file in which one tenant's listed pairs outlive the daemon. Changes are appended, and a later line wins.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use postern_policy::HostName;

use super::Time;
use crate::settings::Folders;
use crate::state_file;

const EXTENSION: &str = "jsonl";
/// A file is written anew once it has this many lines more than twice what it had then.
const SLACK: usize = 1000;

/// An address, its name, and when that expires; `None` if it has.
pub type Pair = (IpAddr, HostName, Option<Time>);
/// The same, and whether the name is exact.
type Line = (IpAddr, HostName, Option<Time>, bool);

pub struct Journal {
    file: PathBuf,
    unsaved: Vec<Line>,
    /// How many more lines are appended before the file is written anew.
    room: usize,
}

impl Journal {
    pub fn new(folder: &Path, tenant: &str) -> Self {
        Self { file: folder.join(format!("{tenant}.{EXTENSION}")), unsaved: Vec::new(), room: 0 }
    }

    pub fn note(&mut self, address: IpAddr, name: &HostName, expiry: Option<Time>) {
        self.unsaved.push((address, name.clone(), expiry, name.is_exact()));
    }

    /// Saves what was noted. `all` are the pairs that a new file must hold.
    pub fn save<'a>(&mut self, all: impl Iterator<Item = (IpAddr, &'a HostName, Option<Time>)>) {
        let unsaved = std::mem::take(&mut self.unsaved);
        if unsaved.is_empty() {
            return;
        }
        if let Some(room) = self.room.checked_sub(unsaved.len()) {
            self.room = room;
            return state_file::append(&self.file, unsaved);
        }
        let lines =
            Vec::from_iter(all.map(|(address, name, expiry)| (address, name.as_str(), expiry, name.is_exact())));
        self.room = lines.len() + SLACK;
        // If the folder cannot be made, the write says so.
        self.file.parent().map(fs::create_dir_all);
        state_file::write(&self.file, lines);
    }

    pub fn remove(&self) {
        // A tenant that never had a listed pair has no file.
        fs::remove_file(&self.file).ok();
    }
}

/// The lines of all files, each with its tenant.
pub fn read_all(folders: &Folders) -> Vec<(String, Pair)> {
    let former = state_file::read::<(String, IpAddr, HostName, Option<Time>)>(&folders.former_names());
    let mut all = Vec::from_iter(former.into_iter().map(|(tenant, address, name, end)| (tenant, (address, name, end))));
    for file in fs::read_dir(folders.names()).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if file.extension().is_none_or(|it| it != EXTENSION) {
            continue;
        }
        let Some(tenant) = file.file_stem() else {
            continue;
        };
        for (address, name, expiry, is_exact) in state_file::read::<Line>(&file) {
            all.push((tenant.to_string_lossy().into(), (address, if is_exact { name.exact() } else { name }, expiry)));
        }
    }
    all
}

/// Release 0.2.0 kept all tenants in one file.
pub fn remove_former(folders: &Folders) {
    fs::remove_file(folders.former_names()).ok();
}
