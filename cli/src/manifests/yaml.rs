//! YAML and JSON documents that know where they came from.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde_json::Value;

use super::outline::Outline;
use super::remark::Remark;
use super::tree::{Problem, Reader};
use crate::text::{self, MIB};

const MAX_FILE_BYTES: u64 = 64 * MIB;

#[derive(Debug)]
pub struct Document {
    pub value: Value,
    file: Arc<str>,
    outline: Outline,
}

#[derive(Debug)]
pub struct File {
    pub documents: Vec<Document>,
    /// What kubectl reads without a word, though it is most likely a mistake.
    pub warnings: Vec<Remark>,
}

/// The outer error is a file that cannot be read, and the inner one a file that is not YAML.
pub fn read(path: &Path) -> Result<Result<File, Remark>> {
    Ok(parse(&text::read(path, MAX_FILE_BYTES)?, path.display().to_string().into()))
}

pub fn parse(text: &str, file: Arc<str>) -> Result<File, Remark> {
    let remark =
        |Problem { line, message }| Remark { file: file.to_string(), line, object: None, field: None, message };
    let mut reader = Reader::default();
    let (values, rest) = json_values(text, &mut reader);
    let mut documents: Vec<_> =
        values.into_iter().map(|(value, outline)| Document::new(value, &file, outline)).collect();
    let lines_before = count_lines(&text[..text.len() - rest.len()]);
    for (line, part) in parts(rest) {
        let nodes = reader.documents(&part, lines_before + line).map_err(remark)?;
        documents.extend(nodes.into_iter().map(|node| Document::new(node.value, &file, node.outline)));
    }
    documents.retain(|document| !document.value.is_null());
    let is_foreign = |line: &str| line.split('#').next().is_some_and(|it| it.contains(char::REPLACEMENT_CHARACTER));
    if let Some(index) = text.lines().position(is_foreign) {
        let message = "this line is not UTF-8, so some of its characters are lost: save the file as UTF-8".into();
        reader.warnings.push(Problem { line: index as u64 + 1, message });
    }
    Ok(File { documents, warnings: reader.warnings.into_iter().map(remark).collect() })
}

/// The JSON objects that a text begins with, and what follows them. They need nothing between them.
fn json_values<'a>(text: &'a str, reader: &mut Reader) -> (Vec<(Value, Outline)>, &'a str) {
    let (mut values, mut rest, mut line) = (Vec::new(), text, 1);
    while rest.trim_start().starts_with('{') {
        let mut stream = serde_json::Deserializer::from_str(rest).into_iter::<Value>();
        let Some(Ok(value)) = stream.next() else { break };
        let (source, after) = rest.split_at(stream.byte_offset());
        // Only the YAML parser tells lines, and it does not know all of JSON's escapes.
        let node = reader.documents(&format!("{source}\n"), line).ok().and_then(|mut nodes| nodes.pop());
        values.push((value, node.map_or(Outline::on_line(line), |node| node.outline)));
        (rest, line) = (after, line + count_lines(source));
    }
    (values, rest)
}

fn count_lines(text: &str) -> u64 {
    text.matches('\n').count() as u64
}

/// The texts between the lines `---`, each with its first line. kubectl splits a file before it parses anything, and
/// reads no further in a part than to a line `...`.
fn parts(text: &str) -> Vec<(u64, String)> {
    let is_marker = |line: &str, marker: &str| {
        line.strip_prefix(marker).is_some_and(|rest| rest.trim().is_empty() || rest.trim().starts_with('#'))
    };
    let (mut parts, mut first_line, mut part, mut has_ended) = (Vec::new(), 1, String::new(), false);
    for (number, line) in (1..).zip(text.lines()) {
        // A directive such as `%YAML 1.1` belongs to the document after it.
        if is_marker(line, "---") && !part.starts_with('%') {
            parts.push((first_line, std::mem::take(&mut part)));
            (first_line, has_ended) = (number + 1, false);
        } else if !has_ended {
            part.extend([line, "\n"]);
            has_ended = is_marker(line, "...") && !part.starts_with('%');
        }
    }
    parts.push((first_line, part));
    parts
}

/// Kubernetes turns YAML into JSON first, which writes 443.0 as 443.
fn make_whole_numbers_integers(value: &mut Value) {
    const MAX_EXACT_INTEGER: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    match value {
        Value::Object(fields) => fields.values_mut().for_each(make_whole_numbers_integers),
        Value::Array(items) => items.iter_mut().for_each(make_whole_numbers_integers),
        _ => {
            if let Some(whole) =
                value.as_f64().filter(|number| number.fract() == 0.0 && number.abs() < MAX_EXACT_INTEGER)
            {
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
        let outline = self.outline.fields.remove(field).unwrap_or(Outline::on_line(self.outline.line));
        match self.value.get_mut(field) {
            Some(value) => Self { value: value.take(), file: Arc::clone(&self.file), outline }.into_items(),
            None => Vec::new(),
        }
    }

    /// The items of a document that is a list. Any other document is its own only item.
    pub fn into_items(self) -> Vec<Self> {
        let Value::Array(items) = self.value else { return vec![self] };
        let outlines = self.outline.items.into_iter().chain(std::iter::repeat(Outline::on_line(self.outline.line)));
        let items = items.into_iter().zip(outlines);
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
