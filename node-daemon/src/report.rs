//! What the daemon tells the operator: up to which version all Plans are in force, what has failed, and what this node
//! cannot do.

mod failure;
mod handshakes;
mod publish;
mod retries;

use std::collections::BTreeMap;
use std::fs;
use std::time::SystemTime;

use anyhow::Context;
use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::{Feature, Gap, NodeReportSpec, Subject};
use postern_policy::PublicKey;

pub(crate) use self::failure::Failure;
use self::handshakes::Handshakes;
pub use self::publish::{RELEASE_LABEL, Report, publish};
pub(crate) use self::retries::RetryQueue;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
const ALL_FEATURES: [Feature; 5] =
    [Feature::Pods, Feature::Addresses, Feature::Gateway, Feature::Federation, Feature::Names];

/// The report as the rounds so far have left it. Ready rests on one promise: every Plan up to the applied version is
/// either in force or listed as a failure.
pub(crate) struct Reporter {
    /// All but the failures, which [`Self::build`] adds.
    spec: NodeReportSpec,
    handshakes: Handshakes,
}

impl Reporter {
    pub fn new(pod_uid: &str, tables_locked: bool) -> anyhow::Result<Self> {
        let spec = NodeReportSpec {
            boot_id: fs::read_to_string(BOOT_ID).context("reading the boot's id")?.trim().into(),
            pod_uid: pod_uid.to_owned(),
            started_at: Time(Timestamp::from_second(Timestamp::now().as_second())?),
            applied_through: 0,
            failures: Vec::new(),
            more_failures: false,
            gaps: BTreeMap::new(),
            wireguard: None,
            retired: false,
            handshakes: Vec::new(),
            tables_locked,
        };
        Ok(Self { spec, handshakes: Handshakes::default() })
    }

    pub fn tables_locked(&self) -> bool {
        self.spec.tables_locked
    }

    pub fn applied_version(&self) -> i64 {
        self.spec.applied_through
    }

    pub fn set_applied_version(&mut self, version: i64) {
        self.spec.applied_through = version;
        self.spec.retired = false;
    }

    /// The node has seen the Plans up to `version`, and enforces none since Postern is being uninstalled.
    pub fn set_retired(&mut self, version: i64) {
        self.spec.applied_through = version;
        self.spec.retired = true;
        self.spec.wireguard = None;
    }

    /// The node has seen the Plans up to `version`, and enforces none for this reason.
    pub fn set_not_enforcing(&mut self, version: i64, reason: &Gap) {
        self.set_applied_version(version);
        self.set_gaps(ALL_FEATURES.map(|feature| (feature, reason.clone())).into());
        self.spec.wireguard = None;
    }

    /// The features that this node cannot provide.
    pub fn set_gaps(&mut self, gaps: BTreeMap<Feature, Gap>) {
        self.spec.gaps = gaps.into_iter().map(|(feature, gap)| (feature, gap.to_string())).collect();
    }

    /// `None`: the node has no tunnel.
    pub fn set_wireguard(&mut self, implementation: Option<&str>) {
        self.spec.wireguard = implementation.map(str::to_owned);
    }

    pub fn record_handshakes(&mut self, latest: impl Iterator<Item = (PublicKey, SystemTime)>) {
        if let Some(news) = self.handshakes.news(latest) {
            self.spec.handshakes = news;
        }
    }

    /// `unfiltered` are the Plans that a pod gets around, and `version_of` gives a Plan's version by its name. If not all
    /// failures fit, the applied version stops before the first that is left out.
    pub fn build(
        &self,
        retries: &RetryQueue,
        unfiltered: &BTreeMap<Subject, String>,
        version_of: impl Fn(&str) -> Option<i64>,
    ) -> NodeReportSpec {
        let (failures, first_left_out) = retries.listed(unfiltered, version_of);
        let mut spec = NodeReportSpec { failures, ..self.spec.clone() };
        if let Some(version) = first_left_out {
            spec.applied_through = spec.applied_through.min(version - 1);
            spec.more_failures = true;
        }
        spec
    }
}
