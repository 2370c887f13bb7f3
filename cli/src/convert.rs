//! `postern convert`: the egress of other projects' policies as Postern's objects.
//!
//! Whatever cannot be said exactly is left closed, and is named. Each source has a module that reads it. NetworkPolicies and
//! Cilium's add up within a [`namespace`], as egress rules do. An EgressFirewall is an ordered list that applies on top of
//! those, as a ForwardingPolicy does.

mod cilium;
mod field;
mod kubernetes;
mod namespace;
mod ovn;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use postern_crds::v1alpha1::{ForwardingPolicy, Mode};
use postern_policy::Cidr;

use self::field::Field;
use self::namespace::Namespace;
use crate::admission::Admission;
use crate::cluster::{Access, list_all};
use crate::inventory::{Facts, Inventory, in_namespace};
use crate::manifests::yaml::Document;
use crate::manifests::{Manifests, Remark, write};
use crate::output::count;

/// Other kinds that filter egress.
const UNCONVERTED: [&str; 7] = [
    "NetworkPolicy",
    "GlobalNetworkPolicy",
    "ClusterNetworkPolicy",
    "AdminNetworkPolicy",
    "BaselineAdminNetworkPolicy",
    "CiliumClusterwideNetworkPolicy",
    "EgressNetworkPolicy",
];

#[derive(Debug, Args)]
#[command(
    after_help = "Exit codes: 0 all was carried over, 1 something was not, or a pod becomes restricted, 2 error."
)]
pub struct Convert {
    /// A file, a folder with all that is below it, or - for standard input; may be repeated
    #[arg(short, long = "filename", value_name = "FILE|DIR", required = true)]
    files: Vec<PathBuf>,
    /// Write every object in Audit mode, to see first what it would refuse
    #[arg(long)]
    audit: bool,
    /// Leave traffic within each namespace open, because the old policies stay in force for that
    #[arg(long)]
    open_within_namespace: bool,
    /// A range of the cluster's pods, Services or nodes, which Cilium's CIDRs never match [default: all private ranges]
    #[arg(long = "cluster-cidr", value_name = "CIDR", value_delimiter = ',')]
    cluster_ranges: Vec<Cidr>,
    /// The range that ClusterIPs come from, within which a CIDR stays closed [default: that of the files]
    #[arg(long = "service-cidr", value_name = "CIDR", value_delimiter = ',')]
    service_ranges: Vec<Cidr>,
    /// Name the cluster's pods that would become restricted, and not the files' workloads
    #[arg(long)]
    live: bool,
}

impl Convert {
    pub async fn run(self, access: &Access, out: &mut dyn Write) -> Result<bool> {
        let admission = Admission::of(Manifests::read(&self.files)?, access.offline_namespace());
        if !admission.errors.is_empty() {
            bail!(
                "the manifests are not valid\n{}",
                Vec::from_iter(admission.errors.iter().map(Remark::to_string)).join("\n")
            );
        }
        let (mut inventory, _) = Inventory::of_admitted(&admission, &Facts::default());
        if !self.service_ranges.is_empty() {
            inventory.cluster.service_ranges = self.service_ranges.clone().into();
        }
        let mut remarks = admission.warnings.clone();
        let (namespaces, mut policies) = self.read(&admission.others, &inventory, &mut remarks);
        ensure!(
            !namespaces.is_empty() || !policies.is_empty() || remarks.len() > admission.warnings.len(),
            "the input holds no NetworkPolicy, CiliumNetworkPolicy or EgressFirewall"
        );

        let client = if self.live { Some(access.connect().await?) } else { None };
        let mut rules = Vec::new();
        for (name, namespace) in namespaces {
            let pods: Vec<Pod> = match &client {
                Some(client) => list_all(Api::namespaced(client.clone(), name)).await?,
                None => in_namespace(&inventory.pods, name).cloned().collect(),
            };
            let service_ranges = &inventory.cluster.service_ranges;
            let (own_rules, policy) =
                namespace.finish(name, &pods, service_ranges, self.open_within_namespace, &mut remarks);
            rules.extend(own_rules);
            policies.extend(policy);
        }
        if self.audit {
            rules.iter_mut().for_each(|rule| rule.spec.mode = Some(Mode::Audit));
            policies.iter_mut().for_each(|policy| policy.spec.mode = Mode::Audit);
        }

        remarks.sort();
        remarks.dedup();
        remarks.iter().try_for_each(|remark| write::comment(out, &format!("REVIEW: {remark}")))?;
        rules.iter().try_for_each(|rule| write::object(out, &[], rule))?;
        policies.iter().try_for_each(|policy| write::object(out, &[], policy))?;
        // Whoever pipes the objects on sees no comment.
        if !remarks.is_empty() {
            eprintln!("warning: {} marked REVIEW", count(remarks.len(), "line"));
        }
        Ok(remarks.is_empty())
    }

    fn read<'a>(
        &self,
        documents: &'a [Document],
        inventory: &Inventory,
        remarks: &mut Vec<Remark>,
    ) -> (BTreeMap<&'a str, Namespace<'a>>, Vec<ForwardingPolicy>) {
        // A later object replaces an earlier one of the same name, as it does when they are applied.
        let identity = |it: &'a Document| {
            let group = it.api_version().split('/').next().unwrap_or_default();
            (it.namespace().unwrap_or_default(), group, it.kind(), it.name())
        };
        let latest = BTreeMap::from_iter(documents.iter().map(|document| (identity(document), document)));
        let (mut namespaces, mut policies) = (BTreeMap::new(), Vec::new());
        for ((namespace, group, kind, _), document) in latest {
            let root = Field::root(document);
            match (group, kind) {
                ("networking.k8s.io", "NetworkPolicy")
                | ("cilium.io", "CiliumNetworkPolicy")
                | ("k8s.ovn.org", "EgressFirewall")
                    if inventory.is_exempt(namespace) =>
                {
                    remarks.push(root.remark(format_args!("is left out: no rule of Postern's applies in {namespace}")));
                }
                ("networking.k8s.io", "NetworkPolicy") => {
                    kubernetes::read(&root, namespaces.entry(namespace).or_default(), remarks);
                }
                ("cilium.io", "CiliumNetworkPolicy") => {
                    cilium::read(&root, &self.cluster_ranges, namespaces.entry(namespace).or_default(), remarks);
                }
                ("k8s.ovn.org", "EgressFirewall") => {
                    policies.push(ovn::read(&root, &inventory.cluster.service_ranges, remarks))
                }
                _ if UNCONVERTED.contains(&kind) => {
                    remarks.push(root.remark("this kind is not converted: keep it, or what it denies is not denied"));
                }
                _ => {}
            }
        }
        (namespaces, policies)
    }
}
