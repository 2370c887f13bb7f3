//! Sends what is due to the operator, as this node's FlowReport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::api::PostParams;
use kube::{Api, Client};
use postern_crds::internal::{FlowReport, FlowReportSpec};
use postern_runtime::jittered_backoff;
use tokio::time::{sleep, sleep_until, timeout};

use super::Tally;

/// A node sends no more reports than one in this time.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(15);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs for ever, and writes nothing while nothing is recorded.
pub async fn publish(client: Client, node: String, tally: Arc<Tally>) {
    let api = Api::<FlowReport>::all(client);
    loop {
        match tally.next_due() {
            None => tally.changed.notified().await,
            Some(due) if due > Instant::now() => tokio::select! {
                () = tally.changed.notified() => {}
                () = sleep_until(due.into()) => {}
            },
            Some(_) => {
                let content = serde_json::json!(tally.take_due(Instant::now())).to_string();
                send(&api, &FlowReport::new(&node, FlowReportSpec { content })).await;
                sleep(PAUSE).await;
            }
        }
    }
}

/// Returns once the report is stored, or is refused as invalid. Meanwhile the tally goes on, within its limits.
async fn send(api: &Api<FlowReport>, report: &FlowReport) {
    for failures in 1.. {
        match timeout(WRITE_TIMEOUT, api.create(&PostParams::default(), report)).await {
            Ok(Ok(_)) => return,
            // The operator has yet to read the last one.
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
            Ok(Err(kube::Error::Api(status))) if matches!(status.code, 400 | 413 | 422) => {
                return tracing::warn!(error = status.message, "recorded flows are given up");
            }
            Ok(Err(error)) => tracing::warn!(%error, "writing the FlowReport failed"),
            Err(_) => tracing::warn!("writing the FlowReport timed out"),
        }
        sleep(jittered_backoff(failures, PAUSE / 2, MAX_RETRY_DELAY)).await;
    }
}
