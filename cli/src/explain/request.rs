//! `postern explain request`: what the decision service would say to a federated request.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use postern_policy::federation::{Access, Call, Case, Check, Path, Scope, Settings};
use serde::{Deserialize, Serialize};

use super::answer::Outcome;
use crate::inventory::{Inventory, named};
use crate::object_name::ObjectName;
use crate::output::{cell, table};

#[derive(Debug, Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// The grant whose token the request bears
    #[arg(long, value_name = "NS/NAME")]
    pub grant: ObjectName,
    /// The path, which the decision service's routes turn into a resource and a scope
    #[arg(long, required_unless_present = "resource", conflicts_with_all = ["resource", "scope", "owner"])]
    path: Option<String>,
    /// The method that goes with --path [default: GET]
    #[arg(long, requires = "path")]
    method: Option<String>,
    /// The resource, in place of --path
    #[arg(long, value_name = "KIND[/ID]")]
    resource: Option<String>,
    /// read, write, admin or migrate [default: read]
    #[arg(long, value_parser = scope)]
    scope: Option<Scope>,
    /// The namespace that owns the resource [default: the grant's]
    #[arg(long, value_name = "NS")]
    owner: Option<String>,
    /// The calling instance, as a trusted proxy reports it
    #[arg(long, value_name = "ID")]
    instance: Option<String>,
    /// X-Sdwan-Network, as a trusted proxy reports it
    #[arg(long, value_name = "ID")]
    network: Option<String>,
    /// The client's address
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
}

fn scope(text: &str) -> Result<Scope, &'static str> {
    Scope::ALL
        .into_iter()
        .find(|it| it.name().eq_ignore_ascii_case(text))
        .ok_or("a scope is read, write, admin or migrate")
}

#[derive(Debug, Serialize)]
pub struct Ruling {
    pub verdict: Outcome,
    grant: String,
    peer: String,
    /// In the order in which the service checks them. It answers with the first that fails.
    axes: Vec<AxisRuling>,
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize)]
struct AxisRuling {
    axis: String,
    verdict: Outcome,
    supplied: Option<String>,
    /// `None`: anything.
    allowed: Option<Vec<String>>,
}

impl From<Check> for AxisRuling {
    fn from(Check { axis, passed, supplied, allowed }: Check) -> Self {
        Self { axis: axis.to_string(), verdict: passed.into(), supplied, allowed }
    }
}

impl Request {
    /// `default` is the namespace of a grant that is named without one.
    pub fn rule(&self, inventory: &Inventory, default: &str) -> Result<Ruling> {
        let (namespace, name) = (self.grant.namespace(default), &self.grant.name);
        let object = named(&inventory.grants, namespace, name);
        let grant = object.with_context(|| format!("there is no FederationGrant {name} in {namespace}"))?.grant();
        let grant = grant.context("the grant cannot be compiled, so its token is refused")?;
        let client = self.source.map(|address| address.to_canonical());
        let mut notes = inventory.gaps.clone();
        let mut axes = Vec::new();
        match &inventory.decision_settings {
            Some(settings) => axes.push(ip_allowlist(settings, client)),
            None => {
                notes.push("the decision service's settings are not known, so its ipAllowlist was not checked".into())
            }
        }

        let path = self.path.as_deref().map(Path::normalise).transpose();
        let access = match (&path, &self.resource) {
            (Ok(None), Some(resource)) => {
                let (kind, id) = resource.split_once('/').map_or((&**resource, None), |(kind, id)| (kind, Some(id)));
                let (namespace, scope) =
                    (self.owner.as_deref().unwrap_or(namespace), self.scope.unwrap_or(Scope::Read));
                Some(Access { namespace, kind, id, scope })
            }
            (Ok(None), None) | (_, Some(_)) => bail!("give either a path or a resource"),
            (path, None) => {
                ensure!(self.scope.is_none() && self.owner.is_none(), "a path's scope and owner come from its route");
                let settings = inventory.decision_settings.as_ref().context(
                    "the decision service's routes are not known: give --resource and --scope, \
                     or add its ConfigMap to the files",
                )?;
                let method = self.method.as_deref().unwrap_or("GET").to_ascii_uppercase();
                let access = path.iter().flatten().find_map(|path| settings.access(&method, path));
                notes.extend(path.as_ref().err().map(ToString::to_string));
                axes.push(AxisRuling {
                    axis: "route".into(),
                    verdict: access.is_some().into(),
                    supplied: self.path.as_ref().map(|path| format!("{method} {path}")),
                    allowed: Some(vec!["what a route matches".into()]),
                });
                access
            }
        };
        if let Some(access) = access {
            let call = Call { access, instance: self.instance.as_deref(), network: self.network.as_deref(), client };
            let bridges = &inventory.preview().bridges;
            axes.extend(Case { grant: &grant, call, bridges, now: SystemTime::now() }.checks().map(Into::into));
            let idle = bridges.of_peer(&grant.peer).iter().filter(|bridge| !bridge.is_active());
            notes.extend(idle.map(|it| {
                format!("the bridge {} carries nothing: {}", it.name, it.fault.clone().unwrap_or(it.state.to_string()))
            }));
        }
        let verdict = axes.iter().all(|axis| axis.verdict == Outcome::Allowed).into();
        Ok(Ruling { verdict, grant: format!("{namespace}/{name}"), peer: grant.peer, axes, notes })
    }
}

fn ip_allowlist(settings: &Settings, client: Option<IpAddr>) -> AxisRuling {
    let list = &settings.ip_allowlist;
    AxisRuling {
        axis: "ipAllowlist".into(),
        verdict: settings.check_address(client).is_ok().into(),
        supplied: client.map(|client| client.to_string()),
        allowed: (!list.is_empty()).then(|| list.iter().map(String::from).collect()),
    }
}

impl Ruling {
    /// The axes that refuse the request.
    pub fn refusing(&self) -> Vec<String> {
        self.axes.iter().filter(|axis| axis.verdict == Outcome::Denied).map(|axis| axis.axis.clone()).collect()
    }

    pub fn summary(&self) -> String {
        let by = self.refusing().first().map(|axis| format!(" by its {axis}")).unwrap_or_default();
        format!("a request of {} with the grant {} is {}{by}", self.peer, self.grant, self.verdict)
    }
}

impl fmt::Display for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", self.verdict.to_string().to_uppercase(), self.summary())?;
        let rows = self.axes.iter().map(|axis| {
            let allowed = match axis.allowed.as_deref() {
                None => "anything".into(),
                Some([]) => "nothing".into(),
                Some(values) => values.join(", "),
            };
            [axis.axis.clone(), axis.verdict.to_string(), cell(axis.supplied.as_ref()), allowed]
        });
        table(f, ["AXIS", "VERDICT", "SUPPLIED", "ALLOWED"], rows, "")?;
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))
    }
}
