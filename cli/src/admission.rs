//! What the API server does with a new object of Postern's, done offline from the same definitions.

mod metadata;
mod rules;
mod schema;

use postern_crds::InvalidField;
use serde::Serialize;
use serde_json::Value;

use crate::kinds::Kind;
use crate::manifests::yaml::Document;
use crate::manifests::{Manifests, Remark};

/// What etcd stores by default.
const MAX_OBJECT_BYTES: usize = 1536 * 1024;

/// Manifests, sorted by what would become of them.
#[derive(Debug, Default)]
pub struct Admission {
    /// Postern's objects as the API server would store them, with their defaults and their namespace.
    pub admitted: Vec<Document>,
    /// Objects of other kinds, which are not checked.
    pub others: Vec<Document>,
    /// How many of Postern's objects would be refused.
    pub refused: usize,
    pub errors: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

impl Admission {
    pub fn of(manifests: Manifests, default_namespace: &str) -> Self {
        let mut admission = Self { errors: manifests.malformed, warnings: manifests.warnings, ..Self::default() };
        for mut document in manifests.objects {
            if document.namespace().is_none() && document.value["metadata"].is_object() {
                document.value["metadata"]["namespace"] = default_namespace.into();
            }
            let Some(kind) = kind_of(&document).transpose() else {
                admission.warnings.extend(misspelt_group(&document));
                admission.others.push(document);
                continue;
            };
            let invalid = kind.map_or_else(|unknown| vec![unknown], |kind| admit(kind, &mut document.value));
            if invalid.is_empty() {
                admission.admitted.push(document);
            } else {
                let mut errors: Vec<_> = invalid.iter().map(|it| document.remark(&it.field, &it.cause)).collect();
                errors.sort_by_key(|error| error.line);
                admission.errors.extend(errors);
                admission.refused += 1;
            }
        }
        admission
    }
}

/// The first thing that the API server would refuse in one of Postern's objects.
pub fn refusal(object: &impl Serialize) -> Option<InvalidField> {
    let mut value = serde_json::json!(object);
    let kind = Kind::all().iter().find(|kind| value["kind"] == kind.name())?;
    value["metadata"]["namespace"] = "default".into();
    admit(kind, &mut value).into_iter().next()
}

/// `None` for another project's object. One that was meant to be Postern's must not pass for that by a typing error.
fn kind_of(document: &Document) -> Result<Option<&'static Kind>, InvalidField> {
    let api_version = document.api_version();
    let is_meant = api_version.to_ascii_lowercase().contains("postern");
    match Kind::all().iter().find(|kind| kind.name() == document.kind()) {
        Some(kind) if kind.resource.api_version == api_version => Ok(Some(kind)),
        // Every custom resource's group has a dot. Other projects have a Tenant too.
        Some(kind) if is_meant || !api_version.contains('.') => {
            Err(InvalidField::new("apiVersion", format_args!("must be {}", kind.resource.api_version)))
        }
        None if is_meant => {
            let known: Vec<_> = Kind::of_users().map(Kind::name).collect();
            Err(InvalidField::new("kind", format_args!("must be one of {}", known.join(", "))))
        }
        _ => Ok(None),
    }
}

/// Another project may have a kind of the same name, but hardly a group so like ours, or an object that would be valid
/// as ours.
fn misspelt_group(document: &Document) -> Option<Remark> {
    const MAX_TYPING_ERRORS: usize = 2;
    let kind = Kind::of_users().find(|kind| kind.name() == document.kind())?;
    let (group, _version) = document.api_version().split_once('/')?;
    let is_similar = strsim::damerau_levenshtein(group, &kind.resource.group) <= MAX_TYPING_ERRORS;
    let has_fields = document.value["spec"].as_object().is_some_and(|spec| !spec.is_empty());
    let would_be_valid = has_fields && schema::validate(&kind.schema, &document.value).invalid.is_empty();
    let advice =
        format!("{group} is not Postern's group, so this was not checked: write {}", kind.resource.api_version);
    (is_similar || would_be_valid).then(|| document.remark("apiVersion", advice))
}

fn admit(kind: &'static Kind, object: &mut Value) -> Vec<InvalidField> {
    let mut request = object.take();
    drop_nulls(&kind.schema, &mut request);
    if let Some(metadata) = request["metadata"].as_object_mut()
        && !kind.namespaced
    {
        metadata.remove("namespace");
    }
    // The API server ignores a status that is sent to it. Here it may tell which addresses the operator has allocated.
    let status = request.as_object_mut().and_then(|fields| fields.remove("status"));
    *object = kube::core::cel::apply_defaults(&kind.schema, &request);

    let mut invalid = metadata::validate(&object["metadata"]);
    let structure = schema::validate(&kind.schema, object);
    invalid.extend(structure.invalid);
    if structure.suits_rules {
        invalid.extend(rules::validate(kind, object));
    }
    if request.to_string().len() > MAX_OBJECT_BYTES {
        invalid.push(InvalidField::new("", "is larger than the 1.5 MiB that etcd stores: split it"));
    }
    if let Some(status) = status.filter(|it| schema::validate(&kind.schema["properties"]["status"], it).suits_rules) {
        object["status"] = status;
    }
    invalid
}

/// To the API server a field that is null is not there, unless it may be null and must be one of some choices.
fn drop_nulls(schema: &Value, value: &mut Value) {
    match value {
        Value::Object(fields) => fields.retain(|name, field| {
            let schema = &schema["properties"][name];
            drop_nulls(schema, field);
            !field.is_null() || (schema["nullable"] == true && schema["enum"].is_array())
        }),
        Value::Array(items) => items.iter_mut().for_each(|item| drop_nulls(&schema["items"], item)),
        _ => {}
    }
}
