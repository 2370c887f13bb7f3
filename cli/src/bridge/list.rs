//! `postern bridge list`.

use std::fmt;
use std::io::Write;

use anyhow::Result;
use jiff::Timestamp;
use kube::{Api, Client, ResourceExt};
use postern_crds::federation::NetworkBridge;
use postern_policy::federation::BridgeState;
use serde::Serialize;

use crate::cluster::list_all;
use crate::output::{Output, cell, table};
use crate::status::Readiness;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    name: String,
    #[serde(flatten)]
    readiness: Readiness,
    state: BridgeState,
    peer: String,
    network_id: String,
    last_handshake_time: Option<Timestamp>,
}

#[derive(Serialize)]
struct Rows(Vec<Row>);

pub async fn run(client: &Client, output: &Output, out: &mut dyn Write) -> Result<()> {
    let bridges: Vec<NetworkBridge> = list_all(Api::all(client.clone())).await?;
    output.format.print(out, &Rows(bridges.into_iter().map(Row::of).collect()))
}

impl Row {
    fn of(mut bridge: NetworkBridge) -> Self {
        let status = bridge.status.take().unwrap_or_default();
        Self {
            name: bridge.name_any(),
            readiness: Readiness::of(Some(&status.common), bridge.metadata.generation),
            state: bridge.spec.state.into(),
            peer: bridge.spec.peer,
            network_id: bridge.spec.network_id,
            last_handshake_time: status.last_handshake_time.map(|time| time.0),
        }
    }
}

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.0.iter().map(|row| {
            let (state, handshake) = (row.state.to_string(), cell(row.last_handshake_time));
            [row.name.clone(), row.readiness.word(), state, row.peer.clone(), row.network_id.clone(), handshake]
        });
        table(f, ["NAME", "STATUS", "STATE", "PEER", "NETWORK", "HANDSHAKE"], rows, "No bridges.")
    }
}
