//! `postern explain`.

mod answer;
mod caller;
mod destination;
mod layers;
mod question;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use kube::ResourceExt;

pub use self::answer::{Answer, Outcome};
use self::caller::Subject;
pub use self::question::Question;
use self::question::Source;
use crate::cluster::Access;
use crate::inventory::{Facts, Inventory};
use crate::output::Output;

#[derive(Debug, Args)]
#[command(after_help = "Exit codes: 0 allowed, 1 denied, 2 error.")]
pub struct Explain {
    #[command(flatten)]
    question: Question,
    /// Read this file or folder instead of a cluster; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    facts: Facts,
}

impl Explain {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let (inventory, namespace) = if self.files.is_empty() {
            self.fetch(access).await?
        } else {
            let namespace = access.offline_namespace();
            (Inventory::read(&self.files, namespace, &self.facts)?, namespace.to_owned())
        };
        let answer = self.question.answer(&inventory, &namespace)?;
        self.output.format.print(out, &answer)?;
        Ok(answer.verdict == Outcome::Allowed)
    }

    /// What the question needs of the cluster, and the namespace of a caller that names none.
    async fn fetch(&self, access: &Access) -> Result<(Inventory, String)> {
        let client = access.connect().await?;
        let mut inventory = Inventory::fetch(&client, &self.facts).await?;
        let tenant = match &self.question.from {
            Source::Uid(uid) => inventory.holder_of(*uid).map(ResourceExt::name_any),
            source => source.namespace(client.default_namespace()).map(String::from),
        };
        let is_peer = matches!(self.question.from, Source::Peer(_));
        match tenant.as_deref() {
            tenant @ Some(_) if is_peer => inventory.fetch_peers(&client, tenant).await?,
            tenant @ Some(_) => inventory.fetch_tenant(&client, tenant).await?,
            None => {}
        }
        if is_peer || destination::may_be_service(&self.question, &inventory.cluster) {
            inventory.fetch_services(&client, tenant.as_deref()).await?;
        }
        Ok((inventory, client.default_namespace().to_owned()))
    }
}

impl Question {
    /// `namespace` is that of a caller that names none.
    pub fn answer(&self, inventory: &Inventory, namespace: &str) -> Result<Answer> {
        let mut notes = inventory.gaps.clone();
        let subject = Subject::find(self, inventory, namespace, &mut notes)?;
        let connections = destination::connections(self, inventory, subject.caller.tenant.as_deref(), &mut notes)?;
        let policies = layers::policies(inventory, &subject, &mut notes);
        let judged = connections.iter().map(|it| (it, layers::judge(inventory, &subject, &policies, it, &mut notes)));
        let paths = answer::paths(judged);
        Ok(Answer::new(self, &subject.caller, paths, notes))
    }
}
