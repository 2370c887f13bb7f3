//! The cluster's Plan as it was last compiled, and which other Plans have to wait for it.

use std::mem::replace;

use postern_compiler::{ClusterDependencies, Settings, Snapshot, cluster, transit};
use postern_crds::internal::{ClusterContent, Subject};
use postern_policy::federation::Bridges;

/// A node that has applied another Plan must have applied the cluster's that it builds on. So a Plan that depends on a
/// change of the cluster's is not written until that is stored.
#[derive(Default)]
pub struct ClusterPlan {
    content: ClusterContent,
    bridges: Bridges,
    bridge_holder: Option<String>,
    dependencies: ClusterDependencies,
    /// Those of earlier versions, which nodes may still have or yet get while the newest is being written.
    earlier_dependencies: Vec<ClusterDependencies>,
    write_failed: bool,
}

impl ClusterPlan {
    pub fn content(&self) -> &ClusterContent {
        &self.content
    }

    pub fn bridges(&self) -> &Bridges {
        &self.bridges
    }

    pub fn bridge_holder(&self) -> Option<&str> {
        self.bridge_holder.as_deref()
    }

    pub fn write_failed(&self) -> bool {
        self.write_failed
    }

    /// Returns whether that is news.
    pub fn set_write_failed(&mut self, failed: bool) -> bool {
        replace(&mut self.write_failed, failed) != failed
    }

    /// Returns the tenants whose Plans may come out differently now.
    pub fn replace(&mut self, content: ClusterContent, snapshot: &Snapshot) -> Vec<Subject> {
        let before = replace(&mut self.dependencies, ClusterDependencies::of(&content, snapshot));
        let concerned = self.dependencies.changed_since(&before, snapshot);
        if !self.earlier_dependencies.contains(&before) {
            self.earlier_dependencies.push(before);
        }
        self.content = content;
        concerned
    }

    /// Looks for conflicts between bridges again, and chooses their gateway. Returns whether any of that has changed.
    pub fn refresh_bridges(&mut self, snapshot: &Snapshot, settings: &Settings) -> bool {
        let bridges = cluster::bridges(&snapshot.caches, settings, &self.content.cluster);
        let holder = self.content.fabric.as_ref().and_then(|fabric| transit::bridge_holder(fabric, &snapshot.caches));
        let has_moved = replace(&mut self.bridge_holder, holder.map(|it| it.name.clone())) != self.bridge_holder;
        replace(&mut self.bridges, bridges) != self.bridges || has_moved
    }

    /// Whether this subject has to wait until [`Self::release_waiting`] is called.
    pub fn holds_back(&self, subject: &Subject, snapshot: &Snapshot) -> bool {
        self.earlier_dependencies.iter().any(|earlier| !self.dependencies.is_same_for(subject, earlier, snapshot))
    }

    /// The Plan is stored, or its write has failed. Restrictions must get through in that case too.
    pub fn release_waiting(&mut self) {
        self.earlier_dependencies.clear();
    }
}
