//! Leader election.

use std::pin::pin;
use std::time::Duration;

use kube::Client;
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use postern_runtime::Readiness;
use tokio::time::{sleep, timeout};

use crate::metrics::Metrics;
use crate::options::Options;

const LEASE: &str = "postern-operator";
/// A dead leader is replaced this many seconds after its last renewal.
const LEASE_SECONDS: u64 = 8;
const RENEW_SECONDS_EARLY: u64 = 4;

/// Runs `lead` whenever this replica holds the lease, until `terminated`; then hands the lease on.
///
/// A leader that is cut off from the API server may learn late that it was replaced. That is safe, because each of
/// its writes names the version that it replaces.
pub async fn campaign<F: Future<Output = ()>>(
    client: &Client,
    options: &Options,
    metrics: &Metrics,
    readiness: &Readiness,
    terminated: impl Future<Output = ()>,
    lead: impl Fn() -> F,
) {
    let mut terminated = pin!(terminated);
    let manager = tokio::select! {
        manager = join(client, options) => manager,
        () = &mut terminated => return,
    };
    // A replica that stands by is ready too, or a rolling update would never finish.
    readiness.set(true);
    let (mut leadership, election) = manager.watch().await;
    loop {
        let leads = *leadership.borrow_and_update();
        metrics.set_leader(leads);
        tracing::info!(leads, "leader election");
        tokio::select! {
            () = lead(), if leads => {}
            changed = leadership.changed() => if changed.is_err() { break },
            () = &mut terminated => break,
        }
    }
    drop(leadership);
    if !matches!(timeout(Duration::from_secs(3), election).await, Ok(Ok(Ok(_)))) {
        tracing::warn!("the lease was not released, and will expire");
    }
}

async fn join(client: &Client, options: &Options) -> LeaseManager {
    loop {
        let builder = LeaseManagerBuilder::new(client.clone(), LEASE)
            .with_namespace(&options.namespace)
            .with_identity(&options.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEW_SECONDS_EARLY);
        match builder.build().await {
            Ok(manager) => return manager,
            Err(error) => tracing::warn!(%error, "joining the leader election failed"),
        }
        sleep(Duration::from_secs(1)).await;
    }
}
