//! The daemon's hold on the kernel's ruleset.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError};

use nix::errno::Errno;

use super::field::Family;
use super::item::{Fragment, Item};
use super::keys::SetKeys;
use super::ledger::Changes;
use super::refusal::Refusal;
use super::rule::{Rule, Verdict};
use super::support;
use super::table::{Set, Table};
use super::wire::{self, Features, Transaction};
use crate::netlink::{NETLINK_NETFILTER, Socket};
use crate::place::Netns;

/// Sends transactions. Locked tables belong to its socket, which all its clones share. When that closes they stay in
/// force, for the next daemon to claim.
#[derive(Clone)]
pub struct Committer {
    socket: Arc<Mutex<Socket>>,
    features: Features,
}

impl Committer {
    pub fn commit(&self, changes: &Changes) -> Result<(), Refusal> {
        if changes.is_empty() { Ok(()) } else { self.send(&wire::transaction(changes, self.features)) }
    }

    fn send(&self, transaction: &Transaction) -> Result<(), Refusal> {
        let mut socket = self.socket.lock().unwrap_or_else(PoisonError::into_inner);
        socket.send(transaction.bytes()).map_err(Refusal::at("sending the transaction"))?;
        let (mut refusal, mut acknowledged) = (None, false);
        let drained = socket.drain(usize::MAX, |message| match message.outcome() {
            Some(Err(cause)) if refusal.is_none() => refusal = Some(transaction.refusal(message.sequence, cause)),
            Some(Ok(())) => acknowledged = true,
            _ => {}
        });
        match (refusal, drained) {
            (Some(refusal), _) => Err(refusal),
            (None, Ok(false)) if acknowledged => Ok(()),
            (None, other) => {
                Err(Refusal::at("reading the kernel's answer")(other.err().unwrap_or(Errno::ENOMSG.into())))
            }
        }
    }
}

pub struct Nftables {
    committer: Committer,
    /// The number by which the kernel knows the committer's socket.
    own_port: u32,
    /// For reading, so that no listing holds up another thread's transaction.
    socket: Socket,
}

impl Nftables {
    /// Locks tables if `lock` is set and the kernel can (6.9 and later).
    pub fn open(lock: bool) -> io::Result<Self> {
        let mut kernel = Self::with_features(Features::default())?;
        let can = |features: Features, rule: Rule| {
            let mut fragment = Fragment::default();
            fragment.rule(&Table::Trial.chain("trial"), 0, rule);
            kernel.committer.send(&wire::trial(features, fragment)).is_ok()
        };
        let lock = lock && can(Features { lock: true, ..Features::default() }, Rule::new().accept());
        let native_queue =
            can(Features { native_queue: true, ..Features::default() }, Rule::new().then(Verdict::Queue(0)));
        let header_writes =
            can(Features { header_writes: true, ..Features::default() }, Rule::new().restore_destination(Family::V4));
        kernel.committer.features = Features { lock, native_queue, header_writes };
        Ok(kernel)
    }

    /// The same hold on a pod's ruleset. What the kernel can do is not tried again, which is slow.
    pub fn open_in(&self, pod: &Netns) -> io::Result<Self> {
        let features = self.committer.features;
        pod.enter(|| Self::with_features(features))
    }

    /// Whether a pod has rules of Postern's.
    pub fn has_rules_in(pod: &Netns) -> io::Result<bool> {
        pod.enter(|| Self::with_features(Features::default())?.has(Table::Links))
    }

    fn with_features(features: Features) -> io::Result<Self> {
        let socket = Socket::open(NETLINK_NETFILTER)?;
        let own_port = socket.port();
        let committer = Committer { socket: Arc::new(Mutex::new(socket)), features };
        Ok(Self { committer, own_port, socket: Socket::open(NETLINK_NETFILTER)? })
    }

    pub fn committer(&self) -> Committer {
        self.committer.clone()
    }

    pub fn locks(&self) -> bool {
        self.committer.features.lock
    }

    /// The options that the rules need and that this kernel was built without, or whose modules it cannot load.
    pub fn missing_options(&mut self) -> Vec<&'static str> {
        let mut missing = Vec::new();
        for (option, fragment) in support::requirements() {
            if self.lacks(fragment) {
                missing.push(option);
                if option == support::NF_TABLES_OPTION {
                    break;
                }
            }
        }
        missing
    }

    pub fn can_filter_bridges(&mut self) -> bool {
        !self.lacks(support::bridge_family())
    }

    pub fn can_filter_links(&mut self) -> bool {
        !self.lacks(support::link_filter())
    }

    /// Any other refusal, such as for want of memory, is no reason to give up enforcing.
    fn lacks(&mut self, fragment: Fragment) -> bool {
        let refusal = self.committer.send(&wire::trial(self.committer.features, fragment)).err();
        let code = refusal.and_then(|refusal| refusal.cause.raw_os_error()).map(Errno::from_raw);
        matches!(code, Some(Errno::ENOENT | Errno::EOPNOTSUPP | Errno::EAFNOSUPPORT))
    }

    /// The chains, sets and elements of those of our tables that no other process has locked.
    pub fn read_back(&mut self) -> Result<Fragment, Refusal> {
        let mut present = Fragment::default();
        for found in wire::tables(&mut self.socket, self.committer.features).map_err(Refusal::at("listing tables"))? {
            if found.owner.is_none_or(|owner| owner == self.own_port) {
                wire::contents(&mut self.socket, found.table, &mut present).map_err(Refusal::at("reading a table"))?;
            }
        }
        Ok(present)
    }

    pub fn has(&mut self, table: Table) -> io::Result<bool> {
        Ok(wire::tables(&mut self.socket, self.committer.features)?.iter().any(|found| found.table == table))
    }

    /// One of our tables that another process has locked.
    pub fn foreign_table(&mut self) -> io::Result<Option<Table>> {
        let mut tables = wire::tables(&mut self.socket, self.committer.features)?.into_iter();
        Ok(tables.find(|found| found.owner.is_some_and(|owner| owner != self.own_port)).map(|found| found.table))
    }

    pub fn commit(&mut self, changes: &Changes) -> Result<(), Refusal> {
        self.committer.commit(changes)
    }

    /// Removes all of our tables.
    pub fn clear(&mut self) -> Result<(), Refusal> {
        let removal = self.against_present(Changes::default())?;
        self.commit(&removal)
    }

    /// Turns `creation`, which would fill an empty kernel, into the changes from what the kernel holds now.
    ///
    /// Chains and sets that are right stay in place, so that no packet ever meets a half-built table. Rules are not
    /// compared but all replaced, which the kernel does for each chain in one step.
    pub fn against_present(&mut self, creation: Changes) -> Result<Changes, Refusal> {
        let mut present = Fragment::default();
        let mut changes = Changes { added_keys: creation.added_keys, ..Changes::default() };
        for found in wire::tables(&mut self.socket, self.committer.features).map_err(Refusal::at("listing tables"))? {
            let wanted = creation.added.binary_search(&Arc::new(Item::Table(found.table))).is_ok();
            if found.owner.is_some_and(|owner| owner != self.own_port) {
                // Creating it will fail, and say why.
            } else if wanted && found.has_our_flags {
                // The kernel adds no hook to a table in the transaction that claims it.
                self.commit(&Changes { claimed: vec![found.table], ..Changes::default() })?;
                wire::contents(&mut self.socket, found.table, &mut present).map_err(Refusal::at("reading a table"))?;
            } else {
                changes.removed.push(Arc::new(Item::Table(found.table)));
            }
        }
        for (set, bytes) in present.keys {
            let found = SetKeys::new(set.key_length, &bytes);
            let wanted = changes.added_keys.remove(&set).unwrap_or_else(|| SetKeys::new(set.key_length, &[]));
            changes.added_keys.insert(Arc::clone(&set), wanted.missing_from(&found));
            changes.removed_keys.insert(set, found.missing_from(&wanted));
        }
        let mut present = present.items;
        for item in &present {
            if let Item::Chain(chain) = item {
                changes.flushed.insert(Arc::clone(chain));
            }
        }
        changes.added = creation.added.into_iter().filter(|item| !present.remove(item.as_ref())).collect();
        changes.removed.extend(present.into_iter().map(Arc::new));
        Ok(changes)
    }

    /// The packets that a set of meters has counted, by key.
    pub fn counts(&mut self, set: &Set) -> io::Result<BTreeMap<Box<[u8]>, u64>> {
        wire::counts(&mut self.socket, set)
    }

    pub fn has_key(&mut self, set: &Set, key: &[u8]) -> io::Result<bool> {
        wire::has_key(&mut self.socket, set, key)
    }

    /// Watches for changes of our tables by others, which only a lock can prevent.
    pub fn monitor(&self) -> io::Result<TamperMonitor> {
        let socket = Socket::open(NETLINK_NETFILTER)?;
        socket.reserve(16 << 20)?;
        socket.subscribe(wire::EVENTS)?;
        Ok(TamperMonitor { socket, own_port: self.own_port })
    }
}

/// Reads sets, for a thread that changes no rule.
pub struct SetReader(Socket);

impl SetReader {
    pub fn open() -> io::Result<Self> {
        Socket::open(NETLINK_NETFILTER).map(Self)
    }

    pub fn keys(&mut self, set: &Set) -> io::Result<Vec<Box<[u8]>>> {
        wire::keys(&mut self.0, set)
    }
}

pub struct TamperMonitor {
    socket: Socket,
    own_port: u32,
}

impl TamperMonitor {
    /// Reads the waiting events, and tells whether another process may have changed one of our tables.
    pub fn saw_tampering(&mut self) -> io::Result<bool> {
        let mut tampered = false;
        let overflowed = self.socket.drain(usize::MAX, |event| {
            tampered |= event.port != self.own_port && wire::table_of(event.payload).is_some();
        })?;
        Ok(tampered || overflowed)
    }
}

impl AsRawFd for TamperMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
