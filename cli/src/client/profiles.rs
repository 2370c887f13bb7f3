//! `postern import`, `profiles`, `use` and `active`.

use std::fmt;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::store::{Profile, Store};
use crate::client_config::{self, Config};
use crate::output::{Output, cell, columns, table};
use crate::text::STANDARD_INPUT;

#[derive(Debug, Args)]
pub struct Import {
    /// A WireGuard .conf file, or - for standard input
    file: PathBuf,
    /// The tenant that it belongs to
    #[arg(long)]
    tenant: Option<String>,
    /// The profile's name [default: the tenant, or else the file's name]
    #[arg(long)]
    name: Option<String>,
    /// Replace a profile of the same name, and lose its key
    #[arg(long)]
    force: bool,
}

impl Import {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let text = client_config::read(&self.file)?;
        let config: Config = text.parse().with_context(|| self.file.display().to_string())?;
        let of_file = self.file.file_stem().filter(|stem| *stem != STANDARD_INPUT).map(|stem| {
            let words = stem.to_string_lossy();
            let words = words.split(|c: char| !c.is_alphanumeric() && !"-_.".contains(c));
            words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-")
        });
        let name = self.name.or(self.tenant.clone()).or(of_file).context("give the profile a --name or a --tenant")?;

        let store = Store::of_user()?;
        let same_key =
            || Some(store.load(&name).ok()?.config.parse::<Config>().ok()?.private_key == config.private_key);
        ensure!(
            self.force || !store.has(&name)? || same_key() == Some(true),
            "the profile {name} exists and has another key: choose a --name, or replace it with --force"
        );
        store.save(&name, &Profile { tenant: self.tenant, config: text })?;
        if store.active()?.is_none_or(|active| active == name) {
            store.activate(&name)?;
            writeln!(out, "Imported {name}, which is the active profile. `postern proxy` serves its services.")?;
        } else {
            writeln!(out, "Imported {name}. `postern use {name}` makes it the active profile.")?;
        }
        Ok(())
    }
}

#[derive(Debug, Args)]
pub struct Profiles {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    output: Output,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Delete a profile, and the key in it
    Delete { name: String },
}

impl Profiles {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let store = Store::of_user()?;
        if let Some(Action::Delete { name }) = self.action {
            store.delete(&name)?;
            return Ok(writeln!(out, "Deleted {name}.")?);
        }
        // One damaged profile must not hide the others.
        let summaries = store.names()?.into_iter().map(|name| Summary::of(&store, name));
        let readable = summaries.filter_map(|it| it.inspect_err(|error| eprintln!("warning: {error:#}")).ok());
        self.output.format.print(out, &Listing(readable.collect()))
    }
}

pub fn activate(word: &str, out: &mut dyn Write) -> Result<()> {
    let store = Store::of_user()?;
    let name = store.choose(Some(word))?;
    store.activate(&name)?;
    Ok(writeln!(out, "{name} is the active profile.")?)
}

pub fn show_active(output: &Output, out: &mut dyn Write) -> Result<()> {
    let store = Store::of_user()?;
    output.format.print(out, &Summary::of(&store, store.choose(None)?)?)
}

/// All of a profile that is not secret.
#[derive(Serialize)]
struct Summary {
    name: String,
    active: bool,
    tenant: Option<String>,
    endpoint: String,
    addresses: Vec<String>,
    /// As `NAME=ADDRESS:PORT`.
    services: Vec<String>,
}

impl Summary {
    fn of(store: &Store, name: String) -> Result<Self> {
        let profile = store.load(&name)?;
        let config: Config = profile.config.parse().with_context(|| format!("the profile {name} is damaged"))?;
        Ok(Self {
            active: store.active()?.as_ref() == Some(&name),
            name,
            tenant: profile.tenant,
            endpoint: config.endpoint,
            addresses: config.addresses.iter().map(ToString::to_string).collect(),
            services: config.services.iter().map(|service| format!("{}={}", service.name, service.address)).collect(),
        })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let facts = [
            ("Profile", self.name.clone()),
            ("Tenant", cell(self.tenant.as_ref())),
            ("Gateway", self.endpoint.clone()),
            ("Address", self.addresses.join(", ")),
        ];
        let services = self.services.iter().map(|service| ("Service", service.clone()));
        columns(
            f,
            "",
            &facts.into_iter().chain(services).map(|(label, value)| [label.into(), value]).collect::<Vec<_>>(),
        )
    }
}

#[derive(Serialize)]
struct Listing(Vec<Summary>);

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.0.iter().map(|it| {
            let services: Vec<_> = it.services.iter().filter_map(|service| service.split('=').next()).collect();
            let mark = if it.active { "*" } else { "" };
            [mark.into(), it.name.clone(), cell(it.tenant.as_ref()), it.endpoint.clone(), services.join(", ")]
        });
        table(
            f,
            ["ACTIVE", "NAME", "TENANT", "GATEWAY", "SERVICES"],
            rows,
            "No profiles. `postern import FILE` adds one.",
        )
    }
}
