//! `postern flows`.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;
use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use futures::StreamExt;
use jiff::Timestamp;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::watch_object;
use kube::{Api, Client, ResourceExt};
use postern_crds::v1alpha1::flows::{FLOW_LOG, Flow, FlowId, FlowVerdict};
use postern_crds::v1alpha1::{FlowLog, FlowLogSpec};
use serde::Serialize;

use crate::cluster::{Access, list_all};
use crate::duration;
use crate::errors::causes;
use crate::output::{Format, Output, columns, table};

const HEADER: [&str; 7] = ["WORKLOAD", "DESTINATION", "PORT", "VERDICT", "RULE", "COUNT", "LAST SEEN"];

#[derive(Debug, Args)]
pub struct ShowFlows {
    /// Only what was refused, or would be if the Audit rules were enforced
    #[arg(long)]
    denied: bool,
    #[command(flatten)]
    period: Period,
    /// Go on, and print each flow again when it changes; as JSON, one on each line
    #[arg(short, long)]
    watch: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Args)]
pub struct Period {
    /// Only the flows that were seen within this time, such as 2h or 7d
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    since: Option<Duration>,
}

impl Period {
    /// Takes out what is older, and says nothing of what was dropped before then.
    pub fn narrow(&self, log: &mut FlowLogSpec) {
        let Some(start) = self.since.and_then(|since| Timestamp::now().checked_sub(since).ok()) else { return };
        log.flows.retain(|flow| flow.last_time.0 >= start);
        if log.last_dropped_time.as_ref().is_some_and(|time| time.0 < start) {
            (log.dropped, log.last_dropped_time) = (0, None);
        }
    }
}

/// The log of the client's namespace, which is empty if nothing was ever recorded there.
pub async fn fetch(client: &Client) -> Result<FlowLogSpec> {
    let logs: Vec<FlowLog> = list_all(Api::default_namespaced(client.clone())).await?;
    Ok(logs.into_iter().find(|log| log.name_any() == FLOW_LOG).map(|log| log.spec).unwrap_or_default())
}

/// What to say if the log lacks connections.
pub fn incompleteness(log: &FlowLogSpec) -> Option<String> {
    let last = log.last_dropped_time.as_ref()?;
    Some(format!("a limit was reached, last at {:.0}, and {} or more connections are missing", last.0, log.dropped))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Listing<'a> {
    namespace: &'a str,
    flows: &'a [Flow],
    dropped: i64,
    last_dropped_time: Option<Timestamp>,
    #[serde(skip)]
    warning: Option<String>,
}

impl ShowFlows {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let client = access.connect().await?;
        // A watch would wait in silence for a right or a kind that is missing.
        let log = self.narrowed(fetch(&client).await?);
        if self.watch {
            return self.follow(client, out).await;
        }
        let listing = Listing {
            namespace: client.default_namespace(),
            flows: &log.flows,
            dropped: log.dropped,
            last_dropped_time: log.last_dropped_time.as_ref().map(|time| time.0),
            warning: incompleteness(&log),
        };
        self.output.format.print(out, &listing)
    }

    fn narrowed(&self, mut log: FlowLogSpec) -> FlowLogSpec {
        self.period.narrow(&mut log);
        log.flows.retain(|flow| !self.denied || flow.verdict != FlowVerdict::Allowed);
        log
    }

    async fn follow(&self, client: Client, out: &mut dyn Write) -> Result<()> {
        let mut versions = pin!(watch_object(Api::<FlowLog>::default_namespaced(client), FLOW_LOG).default_backoff());
        let (mut shown, mut dropped) = (BTreeMap::<FlowId, Flow>::new(), 0);
        let mut rows = vec![HEADER.map(String::from)];
        while let Some(version) = versions.next().await {
            let log = match version {
                Ok(log) => self.narrowed(log.map(|log| log.spec).unwrap_or_default()),
                Err(error) => {
                    eprintln!("warning: {}", causes(&error.into()));
                    continue;
                }
            };
            for flow in log.flows.iter().filter(|&flow| shown.get(&flow.id()) != Some(flow)) {
                match self.output.format {
                    Format::Text => rows.push(row(flow)),
                    Format::Json => writeln!(out, "{}", serde_json::to_string(flow)?)?,
                }
            }
            if self.output.format == Format::Text {
                write!(out, "{}", fmt::from_fn(|f| columns(f, "", &rows)))?;
            }
            out.flush()?;
            if let Some(warning) = incompleteness(&log).filter(|_| log.dropped != dropped) {
                eprintln!("warning: {warning}");
            }
            rows.clear();
            (dropped, shown) = (log.dropped, log.flows.into_iter().map(|flow| (flow.id(), flow)).collect());
        }
        Ok(())
    }
}

fn row(flow: &Flow) -> [String; 7] {
    let rule = match (&flow.policy, &flow.rule) {
        (Some(policy), rule) => format!("policy {policy}: {}", rule.as_deref().unwrap_or("default")),
        (None, Some(rule)) => rule.clone(),
        (None, None) => "-".into(),
    };
    let (verdict, time) = (format!("{:?}", flow.verdict), format!("{:.0}", flow.last_time.0));
    [
        flow.workload.clone(),
        flow.destination().to_string(),
        flow.port_text(),
        verdict,
        rule,
        flow.count.to_string(),
        time,
    ]
}

impl fmt::Display for Listing<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let empty = format!(
            "No flows in {}. Refused connections are always recorded, and the others while it has an Audit rule.",
            self.namespace
        );
        table(f, HEADER, self.flows.iter().map(row), &empty)?;
        self.warning.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))
    }
}
