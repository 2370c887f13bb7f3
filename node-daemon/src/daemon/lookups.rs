//! One round of learning from DNS answers, and of forgetting.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use postern_crds::internal::Subject;

use super::{Daemon, instant_of};

/// Forgetting reads the whole table of connections, so it is rare unless a tenant is over its limit.
const FORGETTING: Duration = Duration::from_secs(60);
const URGENT_FORGETTING: Duration = Duration::from_secs(1);

impl Daemon<'_> {
    pub(super) fn serve_lookups(&mut self, now: Instant) -> io::Result<()> {
        let Some(listener) = self.listener.as_mut().map(|listener| listener.get_mut()) else { return Ok(()) };
        let second = Timestamp::now().as_second();
        self.names.expire(second);
        for (tenant, answer) in listener.answers(self.enforcer.world(), now) {
            for (address, ttl) in answer.addresses {
                self.metrics.learnt_evictions.inc_by(self.names.learn(&tenant, &answer.name, address, ttl, second));
            }
        }
        let changed = self.names.take_changes();
        let tenants: BTreeSet<String> = changed.iter().map(|(tenant, _)| tenant.clone()).collect();
        if !changed.is_empty()
            && self.enforcer.has_adopted()
            && let Err(refusal) = self.enforcer.apply_names(changed, &self.names)
        {
            tenants
                .iter()
                .for_each(|tenant| self.setbacks.failed(Subject::Tenant(tenant.clone()), refusal.to_string(), now));
        }
        listener.release()?;
        if !tenants.is_empty() || now >= self.last_forgetting + FORGETTING {
            self.forget_names(now);
        }
        Ok(())
    }

    pub(super) fn next_lookup_work(&self) -> Option<Instant> {
        let listener = self.listener.as_ref()?.get_ref();
        let expiry = self.names.next_expiry().and_then(|second| Timestamp::from_second(second).ok());
        expiry.map(instant_of).into_iter().chain(listener.deadline()).min()
    }

    fn forget_names(&mut self, now: Instant) {
        let (current, most_expired) = self.names.census();
        self.metrics.learnt_addresses.set(current as i64);
        let urgent = most_expired > self.settings.dns_max_addresses_per_tenant as usize;
        if now < self.last_forgetting + if urgent { URGENT_FORGETTING } else { FORGETTING } {
            return;
        }
        self.last_forgetting = now;
        if most_expired == 0 || !self.enforcer.has_adopted() {
            return;
        }
        let (world, mut in_use) = (self.enforcer.world(), BTreeSet::new());
        let listed = self.sweeper.conntrack.for_each(|flow| {
            let opener = world.identify(flow.opener());
            in_use
                .extend(opener.into_iter().flat_map(|known| flow.destinations().map(|address| (known.name, address))));
        });
        match listed {
            Ok(()) => self.names.forget(&in_use),
            Err(error) => tracing::warn!(%error, "listing open connections failed"),
        }
    }
}
