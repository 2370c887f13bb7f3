//! What the main loop and the NRI plugin tell each other.

use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use tokio::sync::watch::Sender;

use super::{Daemon, SYNC_TIMEOUT};
use crate::desired::ApiPod;
use crate::nri::{Admitted, Joining, Runtime, RuntimeState};

/// The plugin joins while pods are stopping only if they will be gone within this time, the default grace period.
const MAX_STALL: SignedDuration = SignedDuration::from_secs(30);

impl Daemon<'_> {
    /// Says which pods have all the rules that they need, and whether the plugin may join.
    pub(super) fn tell_runtime(&self, now: Instant) {
        let Some(runtime) = &self.runtime else { return };
        let pods = self.host.pods();
        if self.has_stood_down || pods.namespaces.as_ref().is_some_and(|all| !all.is_possible()) {
            set(&runtime.admitted, Admitted::All);
        } else {
            set(&runtime.admitted, Admitted::Only(pods.admitted(&self.desired, &self.firewall)));
        }

        let time = Timestamp::now();
        let joining = match self.desired.pods.iter().find(|(_, pod)| is_slow_to_stop(pod, time)) {
            Some((pod, _)) => Joining::After(pod.clone()),
            // The network's own pods may have to start before the API can be reached.
            None if self.desired.pods.is_synced() || self.started + SYNC_TIMEOUT <= now => Joining::Now,
            None => Joining::NotYet,
        };
        set(&runtime.joining, joining);
    }
}

/// A pod that is long overdue had its grace period shortened, which the kubelet does not pass on to the runtime.
fn is_slow_to_stop(pod: &ApiPod, now: Timestamp) -> bool {
    pod.running_since.is_some() && pod.stops_by.is_some_and(|end| now.duration_until(end).abs() > MAX_STALL)
}

fn set<T: PartialEq + Clone>(sender: &Sender<T>, value: T) {
    sender.send_if_modified(|sent| std::mem::replace(sent, value.clone()) != value);
}

/// `None` at once if there is no runtime to hear from.
pub async fn news_of(runtime: Option<&mut Runtime>) -> Option<RuntimeState> {
    let state = &mut runtime?.state;
    state.changed().await.ok()?;
    Some(state.borrow_and_update().clone())
}
