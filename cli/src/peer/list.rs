//! `postern peer list`.

use std::fmt;
use std::io::Write;

use anyhow::Result;
use clap::Args;
use jiff::Timestamp;
use kube::{Client, ResourceExt};
use postern_crds::WireGuardPeer;
use serde::Serialize;

use crate::cluster::{list_all, namespaced};
use crate::output::{Output, cell, in_scope, table};
use crate::status::Readiness;

#[derive(Debug, Args)]
pub struct List {
    /// Those of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    namespace: Option<String>,
    name: String,
    display_name: Option<String>,
    #[serde(flatten)]
    readiness: Readiness,
    state: String,
    address: Option<String>,
    address_v4: Option<String>,
    fingerprint: Option<String>,
    expires_at: Option<Timestamp>,
    last_handshake_time: Option<Timestamp>,
}

#[derive(Serialize)]
#[serde(transparent)]
struct Rows {
    rows: Vec<Row>,
    #[serde(skip)]
    namespace: Option<String>,
}

impl List {
    pub async fn run(self, client: &Client, out: &mut dyn Write) -> Result<()> {
        let namespace = (!self.all_namespaces).then(|| client.default_namespace());
        let peers: Vec<WireGuardPeer> = list_all(namespaced(client, namespace)).await?;
        self.output
            .format
            .print(out, &Rows { rows: peers.into_iter().map(Row::of).collect(), namespace: namespace.map(Into::into) })
    }
}

impl Row {
    fn of(mut peer: WireGuardPeer) -> Self {
        let status = peer.status.take().unwrap_or_default();
        Self {
            namespace: peer.namespace(),
            name: peer.name_any(),
            readiness: Readiness::of(Some(&status.common), peer.metadata.generation),
            state: peer.spec.activity(Timestamp::now()).to_string(),
            display_name: peer.spec.display_name,
            address: status.address,
            address_v4: status.address_v4,
            fingerprint: status.fingerprint,
            expires_at: peer.spec.expires_at.map(|time| time.0),
            last_handshake_time: status.last_handshake_time.map(|time| time.0),
        }
    }
}

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.rows.iter().map(|row| {
            [
                cell(row.namespace.as_ref()),
                row.name.clone(),
                row.readiness.word(),
                row.state.clone(),
                cell(row.address.as_ref()),
                cell(row.expires_at),
                cell(row.last_handshake_time),
            ]
        });
        table(
            f,
            ["NAMESPACE", "NAME", "STATUS", "STATE", "ADDRESS", "EXPIRES", "HANDSHAKE"],
            rows,
            &in_scope("No peers", self.namespace.as_deref()),
        )
    }
}
