//! Postern's kinds, as their definitions describe them.

use std::str::FromStr;
use std::sync::LazyLock;

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::{Api, Client};
use serde_json::Value;

use crate::object_name::ObjectName;

#[derive(Debug)]
pub struct Kind {
    pub resource: ApiResource,
    pub namespaced: bool,
    /// Its OpenAPI schema.
    pub schema: Value,
    short_names: Vec<String>,
}

static KINDS: LazyLock<Vec<Kind>> = LazyLock::new(|| {
    let definitions = postern_crds::definitions().into_iter().map(|definition| definition.spec);
    let kinds = definitions.filter_map(|spec| {
        let version = spec.versions.iter().find(|version| version.storage)?;
        let name = GroupVersionKind::gvk(&spec.group, &version.name, &spec.names.kind);
        Some(Kind {
            resource: ApiResource::from_gvk_with_plural(&name, &spec.names.plural),
            namespaced: spec.scope == "Namespaced",
            schema: serde_json::to_value(&version.schema.as_ref()?.open_api_v3_schema).ok()?,
            short_names: spec.names.short_names.unwrap_or_default(),
        })
    });
    kinds.collect()
});

impl Kind {
    pub fn all() -> &'static [Self] {
        &KINDS
    }

    /// The kinds that people write. Only they have a status.
    pub fn of_users() -> impl Iterator<Item = &'static Self> {
        Self::all().iter().filter(|kind| kind.schema["properties"].get("status").is_some())
    }

    pub fn name(&self) -> &str {
        &self.resource.kind
    }

    /// With no namespace, the objects of all.
    pub fn api(&self, client: &Client, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) if self.namespaced => Api::namespaced_with(client.clone(), namespace, &self.resource),
            _ => Api::all_with(client.clone(), &self.resource),
        }
    }

    fn is_called(&self, word: &str) -> bool {
        let word = word.to_ascii_lowercase();
        let word = word.strip_suffix(&format!(".{}", self.resource.group)).unwrap_or(&word);
        let mut names = [&self.resource.kind, &self.resource.plural].into_iter().chain(&self.short_names);
        names.any(|name| name.eq_ignore_ascii_case(word))
    }
}

/// `KIND`, `KIND/NAME` or `KIND/NAMESPACE/NAME`, with the kind spelt in any way that kubectl takes.
#[derive(Clone, Debug)]
pub struct Selection {
    pub kind: &'static Kind,
    pub object: Option<ObjectName>,
}

impl FromStr for Selection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (word, name) = text.split_once('/').unwrap_or((text, ""));
        let kind = Kind::of_users().find(|kind| kind.is_called(word)).ok_or_else(|| {
            format!("{word:?} is not one of {}", Kind::of_users().map(Kind::name).collect::<Vec<_>>().join(", "))
        })?;
        if name.is_empty() {
            return Ok(Self { kind, object: None });
        }
        let object: ObjectName = name.parse().map_err(|error: anyhow::Error| error.to_string())?;
        if object.namespace.is_some() && !kind.namespaced {
            return Err(format!("a {} is in no namespace", kind.name()));
        }
        Ok(Self { kind, object: Some(object) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_goes_by_every_name_that_kubectl_takes() {
        for word in ["TenantEgressRule", "tenantegressrules", "ter", "tenantegressrule.postern.dev"] {
            let selection: Selection = format!("{word}/cdn").parse().unwrap();
            assert_eq!((selection.kind.name(), &*selection.object.unwrap().name), ("TenantEgressRule", "cdn"));
        }
    }

    #[test]
    fn internal_kinds_cannot_be_selected() {
        assert!("plan/cluster".parse::<Selection>().unwrap_err().contains("is not one of Tenant, "));
    }
}
