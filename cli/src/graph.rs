//! `postern graph`.

mod mermaid;
mod survey;
mod svg;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::Serialize;

use crate::cluster::Access;
use crate::inventory::{Facts, Inventory};

#[derive(Debug, Args)]
pub struct Draw {
    /// Read this file or folder instead of a cluster; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR")]
    files: Vec<PathBuf>,
    /// How to print the graph
    #[arg(short = 'o', long = "output", value_enum, default_value_t)]
    notation: Notation,
    #[command(flatten)]
    facts: Facts,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
enum Notation {
    #[default]
    Mermaid,
    Svg,
    Json,
}

/// Callers on one side and destinations on the other.
#[derive(Debug, Default, Serialize)]
struct Graph {
    callers: Vec<Card>,
    destinations: Vec<Card>,
    arrows: Vec<Arrow>,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
struct Card {
    kind: CardKind,
    title: String,
    details: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum CardKind {
    Tenant,
    Peer,
    Federation,
    /// What an allowlist, a Tenant or a grant names.
    Listed,
    /// Everything, for a tenant that has no rules.
    Unrestricted,
}

#[derive(Debug, Serialize)]
struct Arrow {
    /// An index into the callers.
    from: usize,
    /// An index into the destinations.
    to: usize,
    /// False for what is configured and carries nothing now, such as a suspended peer.
    open: bool,
}

const LEGEND: &str = "Dashed: configured, but closed now. A caller's policies may deny part of what its arrows show.";

impl CardKind {
    /// Its fill and its outline.
    fn colours(self) -> (&'static str, &'static str) {
        match self {
            Self::Tenant => ("#e7f0fd", "#2f6fce"),
            Self::Peer => ("#e6f6ec", "#2a8a4e"),
            Self::Federation => ("#f2eafc", "#7a48c0"),
            Self::Listed => ("#f6f7f9", "#7b8494"),
            Self::Unrestricted => ("#fff2df", "#c9730a"),
        }
    }
}

impl Draw {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<()> {
        let only = access.namespace.as_deref();
        let (mut inventory, client) = Inventory::open(&self.files, access, &self.facts).await?;
        if let Some(client) = &client {
            inventory.fetch_tenant(client, only).await?;
            inventory.fetch_namespaces(client, only).await;
            inventory.fetch_peers(client, only).await?;
            inventory.fetch_grants(client, only).await?;
            inventory.fetch_services(client, only).await?;
        }
        for gap in &inventory.gaps {
            eprintln!("note: {gap}");
        }
        let graph = survey::survey(&inventory, only);
        match self.notation {
            Notation::Mermaid => write!(out, "{}", mermaid::Mermaid(&graph))?,
            Notation::Svg => write!(out, "{}", svg::Svg::of(&graph))?,
            Notation::Json => writeln!(out, "{}", serde_json::to_string_pretty(&graph)?)?,
        }
        Ok(())
    }
}

/// Numeric references, which begin with `lead`, in place of all that could be markup.
fn escape(text: &str, lead: &str) -> String {
    let escaped = |c: char| match c {
        '<' | '>' | '&' | '"' | '#' | '*' | '`' | '_' | '\\' => format!("{lead}{};", u32::from(c)),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(escaped).collect()
}
