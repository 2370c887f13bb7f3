//! `postern explain`.

mod answer;
mod caller;
mod crossings;
mod destination;
mod federated;
mod groups;
mod layers;
mod names;
mod question;
mod request;
mod services;
mod subject;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use kube::Client;

use self::answer::Answer;
pub use self::answer::Outcome;
pub use self::caller::why_barred;
pub use self::question::{Question, Source};
pub use self::request::Request;
use self::subject::ResolvedCaller;
use crate::cluster::Access;
use crate::inventory::{Compilation, Facts, Inventory};
use crate::output::Output;

#[derive(Debug, Args)]
#[command(after_help = "Exit codes: 0 allowed, 1 denied, 2 error.", subcommand_negates_reqs = true)]
pub struct Explain {
    #[command(subcommand)]
    topic: Option<Topic>,
    #[command(flatten)]
    question: Option<Question>,
    /// Read this file or folder instead of a cluster; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR", global = true, help_heading = None)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    facts: Facts,
}

#[derive(Debug, Subcommand)]
enum Topic {
    /// Hold a federated request against its grant, axis by axis, as the decision service does
    Request(Request),
}

impl Explain {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let (mut inventory, client) = Inventory::open(&self.files, access, &self.facts).await?;
        let is_of_pods =
            |it: &Question| matches!(it.from, Source::Pod(_) | Source::ServiceAccount(_) | Source::Tenant(_));
        ensure!(
            inventory.hidden.is_empty() || self.question.as_ref().is_some_and(is_of_pods),
            "you may not list {}, so you can ask only about pods: ask for the ClusterRole postern-explain",
            inventory.hidden.join(", ")
        );
        let namespace = client.as_ref().map_or(access.offline_namespace(), Client::default_namespace);
        let verdict = match (&self.topic, &self.question) {
            (Some(Topic::Request(request)), None) => {
                if let Some(client) = &client {
                    inventory.fetch_grants(client, Some(request.grant.namespace(namespace))).await?;
                    inventory.fetch_decision_settings(client).await;
                }
                let ruling = request.rule(&inventory, namespace)?;
                self.output.format.print(out, &ruling)?;
                ruling.verdict
            }
            (None, Some(question)) => {
                if let Some(client) = &client {
                    question.fetch(&mut inventory, client).await?;
                }
                let answer = question.answer(&inventory, namespace)?;
                self.output.format.print(out, &answer)?;
                answer.verdict
            }
            _ => bail!("ask about either a connection or a request"),
        };
        Ok(verdict == Outcome::Allowed)
    }
}

impl Question {
    /// Adds what the answer needs from the cluster's namespaces.
    async fn fetch(&self, inventory: &mut Inventory, client: &Client) -> Result<()> {
        let tenant = match &self.from {
            Source::Uid(uid) => Compilation::of(inventory).preview.holder_of(*uid).map(String::from),
            source => source.namespace(client.default_namespace()).map(String::from),
        };
        match (&self.from, tenant.as_deref()) {
            (Source::Federation(_), _) => inventory.fetch_grants(client, None).await?,
            (Source::Peer(_), tenant) => inventory.fetch_peers(client, tenant).await?,
            (_, tenant @ Some(_)) => inventory.fetch_tenant(client, tenant).await?,
            (_, None) => {}
        }
        inventory.fetch_all_pods(client, self.to_pod.is_some()).await;
        inventory.fetch_namespaces(client, tenant.as_deref()).await;
        let is_tunnelled = matches!(self.from, Source::Peer(_) | Source::Federation(_));
        let needs_services = is_tunnelled || destination::must_be_service(self, &inventory.cluster);
        let gaps = inventory.gaps.len();
        let fetched = inventory.fetch_services(client, tenant.as_deref()).await;
        if needs_services {
            fetched?;
        } else if fetched.is_err() || inventory.gaps.len() > gaps {
            inventory.gaps.truncate(gaps);
            inventory
                .gaps
                .push("not all Services could be listed, so the address is taken to be none of theirs".into());
        }
        inventory.fetch_nodes_with_port(client, self.to.0.port).await;
        Ok(())
    }

    /// `namespace` is that of a caller that names none.
    pub fn answer(&self, inventory: &Inventory, namespace: &str) -> Result<Answer> {
        let mut notes = inventory.gaps.clone();
        let subject = ResolvedCaller::find(self, inventory, namespace, &mut notes)?;
        let tenant = subject.caller.tenant.as_deref();
        let mut connections = destination::connections(self, inventory, tenant, &mut notes)?;
        if self.to_pod.as_ref().is_some_and(|pod| Some(pod.namespace(namespace)) == tenant) {
            connections.iter_mut().for_each(|connection| connection.within_tenant = true);
        }
        let groups = groups::of_destination(self, inventory, tenant, namespace)?;
        let groups = (self.to_pod.is_some() || !groups.is_empty()).then_some(&groups[..]);
        let policies = layers::policies(inventory, &subject, &mut notes);
        let judged =
            connections.iter().map(|it| (it, layers::judge(inventory, &subject, &policies, it, groups, &mut notes)));
        let paths = answer::paths(judged);
        Ok(Answer::new(self, &subject.caller, paths, notes, inventory.hidden.is_empty()))
    }
}
