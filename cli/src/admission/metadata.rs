//! The API server's rules for names, labels and annotations.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use postern_crds::InvalidField;
use serde::Deserialize;
use serde_json::Value;

const FIELDS: [&str; 15] = [
    "annotations",
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "finalizers",
    "generateName",
    "generation",
    "labels",
    "managedFields",
    "name",
    "namespace",
    "ownerReferences",
    "resourceVersion",
    "selfLink",
    "uid",
];
const MAX_ANNOTATION_BYTES: usize = 256 * 1024;
const KEY_FORM: &str = "a key is an optional domain and '/', then at most 63 letters, digits, '-', '_' and '.'";

pub fn validate(metadata: &Value) -> Vec<InvalidField> {
    let mut invalid = Vec::new();
    let mut require = |holds: bool, field: &str, cause: &str| {
        invalid.extend((!holds).then(|| InvalidField::new(format!("metadata.{field}"), cause)));
    };
    let entries = |map: &'_ Value| map.as_object().cloned().into_iter().flatten();
    for (field, value) in entries(metadata) {
        require(FIELDS.contains(&field.as_str()), &field, "unknown field");
        if let Err(error) = ObjectMeta::deserialize(Value::from_iter([(field.clone(), value)])) {
            require(false, &field, &error.to_string());
        }
    }
    match &metadata["name"] {
        Value::Null => require(false, "name", "is required"),
        name => require(
            name.as_str().is_none_or(is_subdomain),
            "name",
            "a name is at most 253 lower-case letters, digits, '-' and '.', with a letter or digit at each end",
        ),
    }
    require(
        metadata["namespace"].as_str().is_none_or(|name| name.len() <= 63 && is_label(name)),
        "namespace",
        "a namespace is at most 63 lower-case letters, digits and '-', with a letter or digit at each end",
    );
    for (key, value) in entries(&metadata["labels"]) {
        let field = format!("labels.{key}");
        require(is_key(&key), &field, KEY_FORM);
        require(
            value.as_str().is_none_or(|value| value.is_empty() || is_word(value)),
            &field,
            "a label's value is at most 63 letters, digits, '-', '_' and '.', with a letter or digit at each end",
        );
    }
    let mut size = 0;
    for (key, value) in entries(&metadata["annotations"]) {
        require(is_key(&key.to_ascii_lowercase()), &format!("annotations.{key}"), KEY_FORM);
        size += key.len() + value.as_str().map_or(0, str::len);
    }
    require(size <= MAX_ANNOTATION_BYTES, "annotations", "may hold at most 256 KiB");
    invalid
}

fn is_made_of(text: &str, plain: impl Fn(char) -> bool, inner: &[char]) -> bool {
    text.starts_with(&plain) && text.ends_with(&plain) && text.chars().all(|c| plain(c) || inner.contains(&c))
}

fn is_label(text: &str) -> bool {
    is_made_of(text, |c| c.is_ascii_lowercase() || c.is_ascii_digit(), &['-'])
}

fn is_subdomain(text: &str) -> bool {
    text.len() <= 253 && text.split('.').all(is_label)
}

fn is_word(text: &str) -> bool {
    text.len() <= 63 && is_made_of(text, |c| c.is_ascii_alphanumeric(), &['-', '_', '.'])
}

fn is_key(text: &str) -> bool {
    text.split_once('/').map_or(is_word(text), |(domain, word)| is_subdomain(domain) && is_word(word))
}
