//! The container runtime's cache of CNI results, which names a pod's link and addresses before the pod's first
//! instruction. The API has them only after the images are pulled and the `postStart` hooks have ended.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use postern_runtime::Key;

use super::cni_result::CniResult;

/// A file holds the pod's annotations, of at most 256 KiB, and the network's configuration.
const MAX_FILE_BYTES: u64 = 4 << 20;
const RESULTS: &str = "results";

impl CniResult {
    pub fn pod(&self) -> Key {
        Key::new(&self.namespace, &self.name)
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
                changed.extend(result.iter().map(CniResult::pod));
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
