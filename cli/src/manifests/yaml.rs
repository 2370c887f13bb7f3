//! YAML and JSON documents that know where they came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_saphyr::{Spanned, UserMessageFormatter, budget, options};

use super::outline::Outline;
use super::remark::Remark;
use crate::text::{self, Foreign, MIB};

const LARGEST_FILE: u64 = 64 * MIB;

#[derive(Debug)]
pub struct Document {
    pub value: Value,
    file: Arc<str>,
    outline: Outline,
}

/// The outer error is a file that cannot be read, and the inner one a file that is not YAML.
pub fn read(path: &Path) -> Result<Result<Vec<Document>, Remark>> {
    Ok(documents(&text::read(path, LARGEST_FILE, Foreign::Refuse)?, path.display().to_string().into()))
}

pub fn documents(text: &str, file: Arc<str>) -> Result<Vec<Document>, Remark> {
    let documents = parse(text).and_then(|values| {
        let outlines = parse::<Spanned<Outline>>(text)?.into_iter().map(Outline::placed);
        Ok(values.into_iter().zip(outlines).map(|(value, outline)| Document::new(value, &file, outline)).collect())
    });
    documents.map_err(|error| Remark {
        file: file.to_string(),
        line: error.location().map_or(1, |location| location.line()),
        object: None,
        field: None,
        message: error.render_with_formatter(&UserMessageFormatter),
    })
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<Vec<T>, serde_saphyr::Error> {
    // The file's size bounds these counts. The limits on depth and on aliases, which it does not bound, stay.
    let many = LARGEST_FILE as usize;
    let options = options! {
        budget: budget! { max_documents: many, max_nodes: many, max_events: many, max_merge_keys: many, enforce_alias_anchor_ratio: false },
        // Kubernetes reads YAML 1.1, where 0443 is 291.
        legacy_octal_numbers: true,
        // A snippet could show a Secret in the same file.
        with_snippet: false,
    };
    serde_saphyr::from_multiple_with_options(text, options)
}

/// Kubernetes turns YAML into JSON first, which writes 443.0 as 443.
fn make_whole_numbers_integers(value: &mut Value) {
    const LARGEST_EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    match value {
        Value::Object(fields) => fields.values_mut().for_each(make_whole_numbers_integers),
        Value::Array(items) => items.iter_mut().for_each(make_whole_numbers_integers),
        _ => {
            if let Some(whole) = value.as_f64().filter(|number| number.fract() == 0.0 && number.abs() < LARGEST_EXACT) {
                *value = (whole as i64).into();
            }
        }
    }
}

impl Document {
    fn new(mut value: Value, file: &Arc<str>, outline: Outline) -> Self {
        make_whole_numbers_integers(&mut value);
        Self { value, file: Arc::clone(file), outline }
    }

    pub fn api_version(&self) -> &str {
        self.value["apiVersion"].as_str().unwrap_or_default()
    }

    pub fn kind(&self) -> &str {
        self.value["kind"].as_str().unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.value["metadata"]["name"].as_str().unwrap_or_default()
    }

    pub fn namespace(&self) -> Option<&str> {
        self.value["metadata"]["namespace"].as_str().filter(|name| !name.is_empty())
    }

    /// Takes the items of the list in one field, each as a document of its own.
    pub fn take_items(&mut self, field: &str) -> Vec<Self> {
        let outline = self.outline.fields.iter_mut().find(|(name, _)| name == field);
        match self.value.get_mut(field).zip(outline) {
            Some((value, (_, outline))) => {
                Self { value: value.take(), file: Arc::clone(&self.file), outline: std::mem::take(outline) }
                    .into_items()
            }
            None => Vec::new(),
        }
    }

    /// The items of a document that is a list. Any other document is its own only item.
    pub fn into_items(self) -> Vec<Self> {
        let Value::Array(items) = self.value else { return vec![self] };
        let items = items.into_iter().zip(self.outline.items);
        items.map(|(value, outline)| Self { value, file: Arc::clone(&self.file), outline }).collect()
    }

    /// An empty `field` is the whole document.
    pub fn remark(&self, field: &str, message: impl ToString) -> Remark {
        Remark {
            file: self.file.to_string(),
            line: self.outline.line_of(field),
            object: (!self.kind().is_empty()).then(|| format!("{}/{}", self.kind(), self.name())),
            field: (!field.is_empty()).then(|| field.to_owned()),
            message: message.to_string(),
        }
    }
}
