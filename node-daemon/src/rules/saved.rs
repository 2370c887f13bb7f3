//! What was in force, kept on disk, so that a node is not open between a reboot and its daemon's first Plan.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use postern_crds::internal::{GroupRoster, TunnelContent};
use postern_policy::Cidr;
use postern_policy::private::Tenancy;
use postern_policy::rules::{Allowlist, Groups, Labels, Mode, Policy};
use serde::{Deserialize, Serialize};

use crate::rules::applied::{AppliedState, BridgeState, NodeState, PolicyState, TenantState, Update};
use crate::rules::enforcer::Enforcer;
use crate::rules::nft::Table;

const FORMAT: u32 = 2;
/// That of release 0.2.0, which holds pods by their ranges and does not list the restricted namespaces.
const FIRST_FORMAT: u32 = 1;
/// Changes that follow each other closer than this are saved together.
const PAUSE: Duration = Duration::from_secs(1);

/// Nothing in it depends on this node's links or pods, which a reboot replaces.
#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Saved {
    format: u32,
    node: NodeState,
    tenants: BTreeMap<String, SavedTenant>,
    policies: BTreeMap<String, Policy>,
    /// With each one's peer.
    bridges: BTreeMap<String, (String, TunnelContent)>,
    /// The namespaces that have an allowlist and are not among `tenants`.
    #[serde(default)]
    restricted: BTreeSet<String>,
    /// The members of what the policies name, if there are users. Without them a Deny would deny nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    groups: Vec<GroupRoster>,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedTenant {
    uid: u32,
    scopes: Vec<String>,
    egress: Option<Arc<Allowlist>>,
    tenancy: Option<Tenancy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    namespace_labels: Option<Labels>,
    /// Its pods on all nodes, if a policy has `withinTenant`.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    members: Arc<BTreeSet<IpAddr>>,
}

impl Saved {
    /// Pods are held until a daemon classifies them, so only tenants with a user here matter. No tunnel is up yet.
    fn of(applied: &AppliedState) -> Self {
        let needs_members = applied.policies.values().any(|state| state.lists.has_within_tenant);
        let tenants = applied.tenants.iter().filter_map(|(name, it)| {
            let tenant = SavedTenant {
                uid: it.uid?,
                scopes: it.scopes.clone(),
                egress: it.egress.clone(),
                tenancy: it.tenancy.clone(),
                namespace_labels: it.namespace_labels.clone(),
                members: if needs_members { Arc::clone(&it.members) } else { Arc::default() },
            };
            Some((name.clone(), tenant))
        });
        let closed =
            |bridge: &BridgeState| (bridge.peer.clone(), TunnelContent { holder: None, ..bridge.tunnel.clone() });
        let restricted = applied.tenants.iter().filter(|(_, it)| it.uid.is_none() && it.egress.is_some());
        let has_users = applied.tenants.values().any(|tenant| tenant.uid.is_some());
        let groups = if has_users { applied.groups_over(&TenantState::default()) } else { Groups::new() };
        Self {
            groups: groups.into_iter().map(|(group, members)| GroupRoster { group, members }).collect(),
            format: FORMAT,
            node: NodeState {
                uplinks: BTreeSet::new(),
                other_links: BTreeSet::new(),
                transit: Arc::default(),
                untrusted_links: BTreeSet::new(),
                ..NodeState::clone(&applied.node)
            },
            tenants: tenants.collect(),
            policies: applied.policies.iter().map(|(key, state)| (key.clone(), state.policy.clone())).collect(),
            bridges: applied.bridges.iter().map(|(key, bridge)| (key.clone(), closed(bridge))).collect(),
            restricted: restricted.map(|(name, _)| name.clone()).collect(),
        }
    }

    fn into_updates(self) -> Vec<Update> {
        let tenants = self.tenants.into_iter().map(|(name, saved)| {
            let SavedTenant { uid, scopes, egress, tenancy, namespace_labels, members } = saved;
            let rest = TenantState::default();
            let state = TenantState { uid: Some(uid), scopes, egress, tenancy, namespace_labels, members, ..rest };
            Update::Tenant(name, Some(Arc::new(state)))
        });
        let groups = Groups::from_iter(self.groups.into_iter().map(|roster| (roster.group, roster.members)));
        let policies = self.policies.into_iter().map(|(key, policy)| {
            let own =
                policy.groups().filter_map(|group| Some((group.clone(), Arc::clone(groups.get(group)?)))).collect();
            Update::Policy(key, Some(Arc::new(PolicyState::new(policy).with_groups(own))))
        });
        let bridges = self
            .bridges
            .into_iter()
            .map(|(key, (peer, tunnel))| Update::Bridge(key, Some(Arc::new(BridgeState { peer, tunnel }))));
        [Update::Node(Arc::new(self.node))].into_iter().chain(bridges).chain(tenants).chain(policies).collect()
    }

    /// Whatever happens meanwhile, the file is the old one or the new one.
    fn write(&self, file: &Path) -> io::Result<()> {
        let draft = file.with_extension("new");
        let mut out = BufWriter::new(File::create(&draft)?);
        serde_json::to_writer(&mut out, self)?;
        out.flush()?;
        out.get_ref().sync_all()?;
        fs::rename(&draft, file)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Restored {
    Done,
    /// The kernel has Postern's tables, which are at least as new.
    NotNeeded,
    NothingSaved,
    /// The file is damaged, or of another version. With the reason.
    Ignored(String),
}

/// Puts the saved rules in force, if the kernel has none of Postern's. The enforcer is left as if it had done nothing.
pub fn restore(enforcer: &mut Enforcer, file: &Path) -> anyhow::Result<Restored> {
    if enforcer.kernel_and_state().0.has(Table::Callers).context("listing tables")? {
        return Ok(Restored::NotNeeded);
    }
    let saved = match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Restored::NothingSaved),
        read => read.map_err(anyhow::Error::from).and_then(|bytes| parse(&bytes)),
    };
    let saved = match saved {
        Ok(saved) => saved,
        Err(error) => return Ok(Restored::Ignored(format!("{} is unusable, and is ignored: {error}", file.display()))),
    };
    let failures = enforcer.apply(saved.into_updates());
    enforcer.force_resync();
    failures.into_values().next().map_or(Ok(Restored::Done), |failure| Err(anyhow::Error::msg(failure)))
}

fn parse(bytes: &[u8]) -> anyhow::Result<Saved> {
    let saved: Saved = serde_json::from_slice(bytes)?;
    ensure!((FIRST_FORMAT..=FORMAT).contains(&saved.format), "its format is {}, and not {FORMAT}", saved.format);
    Ok(saved)
}

fn read(file: &Path) -> Option<Saved> {
    parse(&fs::read(file).ok()?).ok()
}

/// The ranges of all bridges, if release 0.2.0 wrote the file.
pub fn former_bridge_ranges(file: &Path) -> BTreeSet<Cidr> {
    let Some(saved) = read(file).filter(|saved| saved.format == FIRST_FORMAT) else { return BTreeSet::new() };
    saved.bridges.values().flat_map(|(_, tunnel)| tunnel.remote.iter()).collect()
}

/// Whose pods were restricted when the file was written.
pub struct Restrictions {
    namespaces: BTreeSet<String>,
    /// The `appliesTo` of each policy that was enforced.
    audiences: Vec<Vec<String>>,
}

impl Restrictions {
    /// `None` if the file does not tell.
    pub fn load(file: &Path) -> Option<Self> {
        let saved = read(file).filter(|saved| saved.format > FIRST_FORMAT)?;
        let with_users = saved.tenants.into_iter().filter(|(_, tenant)| tenant.egress.is_some()).map(|(name, _)| name);
        let enforced = saved.policies.into_values().filter(|policy| policy.mode == Mode::Enforce);
        Some(Self {
            namespaces: with_users.chain(saved.restricted).collect(),
            audiences: enforced.map(|it| it.applies_to).collect(),
        })
    }

    /// A principal that names no namespace may be a scope of this one.
    pub fn may_concern(&self, namespace: &str) -> bool {
        let may_match = |principal: &String| match principal.split_once(':') {
            Some(("tenant" | "serviceaccount", name)) => name.split('/').next() == Some(namespace),
            _ => true,
        };
        self.namespaces.contains(namespace) || self.audiences.iter().any(|it| it.is_empty() || it.iter().any(may_match))
    }
}

/// Saves on another thread, because a disk can be slow.
pub struct Saver {
    file: PathBuf,
    due: Option<Instant>,
    /// It ends with what the file holds, or with nothing if it failed.
    writer: Option<JoinHandle<Option<Saved>>>,
    written: Option<Saved>,
}

impl Saver {
    pub fn new(file: PathBuf) -> Self {
        Self { file, due: None, writer: None, written: None }
    }

    pub fn note_change(&mut self, now: Instant) {
        self.due.get_or_insert(now + PAUSE);
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn save_if_due(&mut self, applied: &AppliedState, now: Instant) {
        if self.writer.as_ref().is_some_and(JoinHandle::is_finished) {
            self.join();
        }
        if self.due.is_some_and(|due| due <= now) {
            if self.writer.is_some() {
                self.due = Some(now + PAUSE);
            } else {
                self.save(applied);
            }
        }
    }

    /// Saves what is waiting, and returns when it is on disk.
    pub fn flush(&mut self, applied: &AppliedState) {
        self.join();
        if self.due.is_some() {
            self.save(applied);
            self.join();
        }
    }

    /// Returns when nothing more will be written.
    pub fn cancel(&mut self) {
        self.join();
        (self.due, self.written) = (None, None);
    }

    /// A write that has failed is due again.
    fn join(&mut self) {
        let Some(writer) = self.writer.take() else { return };
        self.written = writer.join().ok().flatten();
        if self.written.is_none() {
            self.note_change(Instant::now());
        }
    }

    fn save(&mut self, applied: &AppliedState) {
        let (last, saved, file) = (self.written.take(), Saved::of(applied), self.file.clone());
        self.due = None;
        self.writer = Some(thread::spawn(move || {
            let written = if last.as_ref() == Some(&saved) { Ok(()) } else { saved.write(&file) };
            written
                .inspect_err(|error| tracing::warn!(file = %file.display(), %error, "saving failed"))
                .ok()
                .map(|()| saved)
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_save_that_failed_is_tried_again_without_another_change() {
        let disk = tempfile::tempdir().unwrap();
        let (folder, applied) = (disk.path().join("data"), AppliedState::default());
        let mut saver = Saver::new(folder.join("applied.json"));
        saver.note_change(Instant::now());
        saver.flush(&applied);
        assert!(saver.due().is_some() && !folder.exists());
        std::fs::create_dir(&folder).unwrap();
        saver.flush(&applied);
        assert!(saver.due().is_none() && folder.join("applied.json").exists());
    }
}
