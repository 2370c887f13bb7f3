//! YAML as a tree of JSON values, with the line of each.
//!
//! The parser is a port of libyaml, as kubectl's is, so the two take the same texts. Parsers of YAML 1.2 are stricter
//! about indentation and tabs.

use std::borrow::Cow;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use libyaml_safer::{EventData, Parser, ScalarStyle};
use serde_json::{Map, Value};

use super::outline::Outline;
use super::scalar;

const MAX_DEPTH: usize = 256;
/// How much memory the anchors and aliases of one file may stand for, and what a node counts as besides its text.
const MAX_COPIED_BYTES: usize = 256 * 1024 * 1024;
const NODE_BYTES: usize = 128;
/// Each [`repair`] parses the document again.
const MAX_REPAIRS: usize = 256;
/// A code point that Unicode reserves for a program's own use.
const HIDDEN_COLON: &str = "\u{fdd0}";
const UNQUOTED_WILDCARD: &str = "YAML takes a leading * for an alias, and there is no such anchor: put the value in quotes, as in \"*.example.com\"";

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub outline: Outline,
    bytes: usize,
    height: usize,
}

#[derive(Debug)]
pub struct Problem {
    pub line: u64,
    pub message: String,
}

/// What holds for all parts of one file.
#[derive(Default)]
pub struct Reader {
    /// What kubectl passes over in silence.
    pub warnings: Vec<Problem>,
    copied_bytes: usize,
}

struct Part<'a> {
    reader: &'a mut Reader,
    parser: Parser<&'a [u8]>,
    first_line: u64,
    /// That of the latest event.
    line: u64,
    anchors: HashMap<String, Node>,
    repair: Option<(usize, &'static str)>,
}

impl Reader {
    /// The documents of a text that starts on `first_line` of the file and ends with a newline.
    pub fn documents(&mut self, text: &str, first_line: u64) -> Result<Vec<Node>, Problem> {
        let (mut text, warnings) = (Cow::Borrowed(text), self.warnings.len());
        let mut repairs = 0;
        loop {
            let mut parser = Parser::new();
            parser.set_input(text.as_bytes());
            let mut part =
                Part { reader: self, parser, first_line, line: first_line, anchors: HashMap::new(), repair: None };
            // The parser panics on a tag that a comma follows directly.
            let documents = catch_unwind(AssertUnwindSafe(|| part.documents()));
            let documents = documents.unwrap_or_else(|_| Err(part.problem("a tag needs a space after it")));
            let is_as_expected =
                |at: usize| text.get(at..).is_some_and(|rest| rest.starts_with(':') || rest.starts_with("\\'"));
            let Some((at, replacement)) = part.repair.filter(|&(at, _)| repairs < MAX_REPAIRS && is_as_expected(at))
            else {
                return documents;
            };
            text.to_mut().replace_range(at..=at, replacement);
            self.warnings.truncate(warnings);
            repairs += 1;
        }
    }
}

/// kubectl's parser takes two things that libyaml refuses: a colon that ends a plain text in a flow list, as in
/// `[fd00::]`, and `\'` in double quotes. Returns the byte to replace before another try, and its replacement.
fn repair(error: &libyaml_safer::Error) -> Option<(usize, &'static str)> {
    let at = usize::try_from(error.problem_mark()?.index).ok()?;
    match error.problem() {
        "found unexpected ':'" => Some((at, HIDDEN_COLON)),
        "found unknown escape character" => Some((at, "")),
        _ => None,
    }
}

impl Part<'_> {
    fn documents(&mut self) -> Result<Vec<Node>, Problem> {
        let mut documents = Vec::new();
        loop {
            match self.next()? {
                EventData::StreamEnd => return Ok(documents),
                EventData::StreamStart { .. } | EventData::DocumentStart { .. } | EventData::DocumentEnd { .. } => {}
                event => documents.push(self.node(event, 0)?),
            }
        }
    }

    fn next(&mut self) -> Result<EventData, Problem> {
        let event = self.parser.parse().map_err(|error| {
            self.repair = repair(&error);
            self.line = error.problem_mark().map_or(self.line, |mark| self.first_line + mark.line);
            match error.context() {
                Some("while scanning an alias") => self.problem(UNQUOTED_WILDCARD),
                Some(context) => self.problem(format!("{} {context}", error.problem())),
                None => self.problem(error.problem()),
            }
        })?;
        self.line = self.first_line + event.start_mark.line;
        Ok(event.data)
    }

    fn problem(&self, message: impl Into<String>) -> Problem {
        Problem { line: self.line, message: message.into() }
    }

    /// The node that begins with `event`.
    fn node(&mut self, event: EventData, depth: usize) -> Result<Node, Problem> {
        let outline = Outline { line: self.line, ..Outline::default() };
        let mut node = Node { value: Value::Null, outline, bytes: NODE_BYTES, height: 0 };
        self.check_depth(depth)?;
        let anchor = match event {
            EventData::Scalar { anchor, tag, value, style, .. } => {
                node.bytes += value.len();
                let resolved =
                    scalar::resolve(value.replace(HIDDEN_COLON, ":"), tag.as_deref(), style == ScalarStyle::Plain);
                node.value = resolved.map_err(|cause| self.problem(cause))?;
                anchor
            }
            EventData::SequenceStart { anchor, .. } => {
                node.value = self.items(&mut node, depth)?.into();
                anchor
            }
            EventData::MappingStart { anchor, .. } => {
                node.value = self.fields(&mut node, depth)?.into();
                anchor
            }
            EventData::Alias { anchor } => {
                let original = self.anchors.get(&anchor).ok_or_else(|| self.problem(UNQUOTED_WILDCARD))?.clone();
                self.check_depth(depth + original.height)?;
                self.count_copy(&original)?;
                return Ok(Node { outline: node.outline, ..original });
            }
            _ => return Err(self.problem("a value is missing")),
        };
        if let Some(anchor) = anchor {
            self.count_copy(&node)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn child(&mut self, parent: &mut Node, event: EventData, depth: usize) -> Result<Node, Problem> {
        let child = self.node(event, depth + 1)?;
        parent.bytes += child.bytes;
        parent.height = parent.height.max(child.height + 1);
        Ok(child)
    }

    fn items(&mut self, list: &mut Node, depth: usize) -> Result<Vec<Value>, Problem> {
        let mut items = Vec::new();
        loop {
            let item = match self.next()? {
                EventData::SequenceEnd => return Ok(items),
                event => self.child(list, event, depth)?,
            };
            items.push(item.value);
            list.outline.items.push(item.outline);
        }
    }

    /// As in kubectl, a key replaces what came before it, and so does a merge.
    fn fields(&mut self, mapping: &mut Node, depth: usize) -> Result<Map<String, Value>, Problem> {
        let mut fields = Map::new();
        loop {
            let event = self.next()?;
            let is_merge = match &event {
                EventData::MappingEnd => return Ok(fields),
                EventData::Scalar { value, style, .. } => value == "<<" && *style == ScalarStyle::Plain,
                _ => false,
            };
            let key = self.child(mapping, event, depth)?;
            let name = match key.value {
                Value::String(name) => name,
                Value::Bool(_) | Value::Number(_) => key.value.to_string(),
                _ => {
                    return Err(
                        self.problem("a key must be text or a number; is this a template that is not rendered?")
                    );
                }
            };
            let event = self.next()?;
            let Node { value, outline, .. } = self.child(mapping, event, depth)?;
            if is_merge {
                self.merge(&mut fields, value)?;
                continue;
            }
            if mapping.outline.fields.insert(name.clone(), outline).is_some() {
                let message = format!("the key {name:?} is there twice, and only this one counts");
                self.reader.warnings.push(Problem { line: key.outline.line, message });
            }
            fields.insert(name, value);
        }
    }

    /// Of a list of mappings, the earlier ones win.
    fn merge(&self, fields: &mut Map<String, Value>, merged: Value) -> Result<(), Problem> {
        let sources = if let Value::Array(sources) = merged { sources } else { vec![merged] };
        for source in sources.into_iter().rev() {
            let Value::Object(source) = source else {
                return Err(self.problem("<< takes a mapping, or a list of them"));
            };
            fields.extend(source);
        }
        Ok(())
    }

    fn check_depth(&self, depth: usize) -> Result<(), Problem> {
        if depth > MAX_DEPTH {
            Err(self.problem(format!("it is nested more than {MAX_DEPTH} levels deep")))
        } else {
            Ok(())
        }
    }

    fn count_copy(&mut self, node: &Node) -> Result<(), Problem> {
        self.reader.copied_bytes += node.bytes;
        if self.reader.copied_bytes > MAX_COPIED_BYTES {
            return Err(self.problem(format!("its aliases stand for more than {} MiB", MAX_COPIED_BYTES >> 20)));
        }
        Ok(())
    }
}
