//! The readers of packets that the rules hand to the daemon: DNS answers, connections to record, and denials to log.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::io::unix::AsyncFd;

use super::monitors::{watched, when_readable};
use crate::dns::Listener;
use crate::flows::{Recorder, Tally};
use crate::metrics::Metrics;
use crate::report::Failure;
use crate::rules::Firewall;
use crate::rules::denials::Denials;

/// They are bound only once rules are in force. Until then answers pass, as they do with no daemon.
pub struct PacketReaders {
    channel: u16,
    metrics: Metrics,
    tally: Arc<Tally>,
    dns: Option<Listener>,
    recorder: Option<Recorder>,
    denials: Option<AsyncFd<Denials>>,
}

impl PacketReaders {
    pub fn new(channel: u16, metrics: Metrics, tally: Arc<Tally>) -> Self {
        Self { channel, metrics, tally, dns: None, recorder: None, denials: None }
    }

    /// Binds whichever is not running. Rules work without their log, and without the recorder unless they audit.
    pub fn start(&mut self, firewall: &mut Firewall, now: Instant) -> Result<(), Failure> {
        let mut outcome = self.start_dns(firewall);
        if let Err(error) = self.start_recorder(firewall) {
            tracing::warn!(%error, channel = self.channel, "connections cannot be recorded");
            if firewall.applied().tenants.values().any(|tenant| tenant.is_audited_here()) {
                outcome = outcome.and(Err(error));
            }
        }
        if self.denials.is_none() {
            match Denials::bind(self.channel).and_then(watched) {
                Ok(mut denials) => {
                    // What the counters hold already was counted by an earlier daemon.
                    let (kernel, applied) = firewall.kernel_and_state();
                    denials.get_mut().count(kernel, applied, None, now);
                    self.denials = Some(denials);
                }
                Err(error) => tracing::warn!(%error, channel = self.channel, "denials cannot be logged or counted"),
            }
        }
        outcome.map_err(|cause| Failure::BindingChannel { channel: self.channel, cause })
    }

    fn start_dns(&mut self, firewall: &Firewall) -> io::Result<()> {
        self.dns.take_if(|listener| listener.has_stopped());
        if self.dns.is_none() {
            self.dns = Some(Listener::start(self.channel, Arc::clone(firewall.learning()), self.metrics.clone())?);
        }
        Ok(())
    }

    fn start_recorder(&mut self, firewall: &Firewall) -> io::Result<()> {
        self.recorder.take_if(|recorder| recorder.has_stopped());
        if self.recorder.is_none() {
            let learning = Arc::clone(firewall.learning());
            self.recorder = Some(Recorder::start(self.channel, learning, Arc::clone(&self.tally))?);
        }
        Ok(())
    }

    /// See [`Recorder::follow`].
    pub fn follow_audits(&mut self, firewall: &Firewall) {
        if let Some(recorder) = &mut self.recorder {
            recorder.follow(firewall.applied());
        }
    }

    pub fn stop(&mut self) {
        self.recorder = None;
        self.dns = None;
        self.denials = None;
    }

    /// When the kernel's counters of denials are to be read.
    pub fn next_due(&self) -> Option<Instant> {
        self.denials.as_ref()?.get_ref().due()
    }

    pub fn count_denials_if_due(&mut self, firewall: &mut Firewall, now: Instant) {
        if self.next_due().is_some_and(|due| due <= now)
            && let Some(denials) = &mut self.denials
        {
            let (kernel, applied) = firewall.kernel_and_state();
            denials.get_mut().count(kernel, applied, Some(&self.metrics), now);
        }
    }

    /// A counter that is made again starts from zero.
    pub fn forget_removed_counters(&mut self, firewall: &Firewall) {
        if let Some(denials) = &mut self.denials {
            denials.get_mut().forget_sets(|set| firewall.has_set(set));
        }
    }

    /// Logs denials as they come, and returns when [`Self::next_due`] may have changed. It can be cancelled without loss.
    pub async fn log_denials(&mut self, firewall: &Firewall) -> io::Result<()> {
        let (applied, learning) = (firewall.applied(), firewall.learning());
        when_readable(self.denials.as_mut(), |denials| denials.log(applied, learning, Instant::now())).await
    }
}
