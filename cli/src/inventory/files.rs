//! An inventory made of manifests.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Result, bail};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{ConfigMap, Pod, Service};
use k8s_openapi::api::networking::v1::ServiceCIDR;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::Resource;
use postern_compiler::Settings;
use postern_crds::federation::FederationGrant;
use postern_crds::service::service_ports;
use postern_policy::Cidr;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{DECISION_SETTINGS, Facts, Inventory, named};
use crate::admission::Admission;
use crate::manifests::yaml::Document;
use crate::manifests::{Manifests, Remark};

impl Inventory {
    /// Fails if the API server would refuse one of Postern's objects: a verdict without it could mislead.
    pub fn read(paths: &[PathBuf], namespace: &str, facts: &Facts) -> Result<Self> {
        let admission = Admission::of(Manifests::read(paths)?, namespace);
        if !admission.errors.is_empty() {
            let errors: Vec<_> = admission.errors.iter().map(ToString::to_string).collect();
            bail!("the manifests are not valid\n{}", errors.join("\n"));
        }
        let (inventory, gaps) = Self::of_admitted(&admission, facts);
        Ok(Self { gaps: admission.warnings.iter().chain(&gaps).map(ToString::to_string).collect(), ..inventory })
    }

    /// Also returns what had to be left out.
    pub fn of_admitted(Admission { admitted, others, .. }: &Admission, facts: &Facts) -> (Self, Vec<Remark>) {
        let mut gaps = Vec::new();
        let mut pods: Vec<Pod> = objects(others, &mut gaps);
        pods.extend(others.iter().filter_map(pod_of_workload));
        let services: Vec<Service> = objects(others, &mut gaps);

        let mut cluster = Facts::chart_defaults();
        let declared = objects::<ServiceCIDR>(others, &mut gaps).into_iter().filter_map(|range| range.spec?.cidrs);
        let cluster_ips = services.iter().flat_map(service_ports).map(|port| Cidr::from(port.address));
        cluster.service_ranges = declared.flatten().filter_map(|text| text.parse().ok()).chain(cluster_ips).collect();
        let dns = named(&services, "kube-system", "kube-dns");
        cluster.resolvers = dns.into_iter().flat_map(service_ports).map(|port| port.address).collect();
        let mut grants: Vec<FederationGrant> = objects(admitted, &mut gaps);
        for grant in &mut grants {
            // Its default expiry counts from its creation.
            grant.metadata.creation_timestamp.get_or_insert(Time(Timestamp::now()));
        }
        let mut inventory = Self {
            cluster: facts.amend(cluster),
            is_live: false,
            tenants: objects(admitted, &mut gaps),
            rules: objects(admitted, &mut gaps),
            policies: objects(admitted, &mut gaps),
            peers: objects(admitted, &mut gaps),
            bridges: objects(admitted, &mut gaps),
            grants,
            pods,
            namespaces: objects(others, &mut gaps),
            services,
            endpoints: objects(others, &mut gaps),
            nodes: objects(others, &mut gaps),
            settings: facts.amend_settings(Settings::default()),
            cluster_domain: facts.cluster_domain.clone(),
            ..Self::default()
        };
        let settings = others.iter().rfind(|it| it.kind() == "ConfigMap" && it.name() == DECISION_SETTINGS);
        if let Some(document) = settings {
            let object = ConfigMap::deserialize(&document.value).map_err(|error| error.to_string());
            let error = object.and_then(|object| inventory.take_decision_settings(&object)).err();
            gaps.extend(error.map(|error| left_out(document, error)));
        }
        (inventory, gaps)
    }
}

fn left_out(document: &Document, cause: impl Display) -> Remark {
    document.remark("", format_args!("was left out: {cause}"))
}

/// The objects of one kind. A later one replaces an earlier one of the same name.
fn objects<K: Resource<DynamicType = ()> + DeserializeOwned>(documents: &[Document], gaps: &mut Vec<Remark>) -> Vec<K> {
    let mut objects = Vec::new();
    let mut places = HashMap::new();
    for document in documents.iter().filter(|it| it.kind() == K::kind(&()) && it.api_version() == K::api_version(&())) {
        match K::deserialize(&document.value) {
            Ok(object) => match *places.entry((document.namespace(), document.name())).or_insert(objects.len()) {
                place if place < objects.len() => objects[place] = object,
                _ => objects.push(object),
            },
            Err(error) => gaps.push(left_out(document, error)),
        }
    }
    objects
}

/// Files hold Deployments and the like rather than pods, so each stands for a pod of its name.
fn pod_of_workload(workload: &Document) -> Option<Pod> {
    let spec = &workload.value["spec"];
    let template = spec.get("template").or_else(|| spec.pointer("/jobTemplate/spec/template"))?;
    let mut pod = Pod::deserialize(template).ok()?;
    pod.metadata.name = Some(workload.name().to_owned());
    pod.metadata.namespace = workload.namespace().map(Into::into);
    pod.spec.as_ref().is_some_and(|spec| !spec.containers.is_empty()).then_some(pod)
}
