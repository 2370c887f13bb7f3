//! Kubernetes' structural schemas. They differ from JSON Schema: unknown fields are errors, lists have keys, and some
//! errors keep the CEL rules from running.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;

use jiff::Timestamp;
use postern_crds::InvalidField;
use regex::Regex;
use serde_json::{Map, Value};

/// The fields of every object, which its schema does not list.
const ENVELOPE: [&str; 3] = ["apiVersion", "kind", "metadata"];

#[derive(Debug)]
pub struct Structure {
    pub invalid: Vec<InvalidField>,
    /// Whether the object has the types, the fields and the bounded sizes that CEL rules take for granted.
    pub suits_rules: bool,
    patterns: HashMap<String, Result<Regex, regex::Error>>,
}

pub fn validate(schema: &Value, object: &Value) -> Structure {
    let mut structure = Structure { invalid: Vec::new(), suits_rules: true, patterns: HashMap::new() };
    structure.value(schema, object, "");
    structure
}

impl Structure {
    fn refuse(&mut self, path: &str, cause: impl Display) {
        self.invalid.push(InvalidField::new(path, cause));
    }

    fn refuse_outright(&mut self, path: &str, cause: impl Display) {
        self.suits_rules = false;
        self.refuse(path, cause);
    }

    fn value(&mut self, schema: &Value, value: &Value, path: &str) {
        let found = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_i64() && schema["type"] != "number" => "integer",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        if let Some(wanted) = schema["type"].as_str().filter(|&wanted| wanted != found) {
            let hint = if wanted == "string" && (value.is_number() || value.is_boolean()) { ": quote it" } else { "" };
            return self.refuse_outright(path, format_args!("must be of type {wanted}, not {found}{hint}"));
        }
        if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
            let choices: Vec<_> = choices.iter().filter_map(Value::as_str).collect();
            self.refuse_outright(path, format_args!("{value} is not one of {}", choices.join(", ")));
        }
        match value {
            Value::Object(fields) => self.object(schema, fields, path),
            Value::Array(items) => self.list(schema, items, path),
            Value::String(text) => self.text(schema, text, path),
            Value::Number(number) => self.number(schema, number.as_f64().unwrap_or_default(), path),
            Value::Null | Value::Bool(_) => {}
        }
    }

    fn object(&mut self, schema: &Value, fields: &Map<String, Value>, path: &str) {
        let below = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
        for name in names(&schema["required"]).filter(|&name| !fields.contains_key(name)) {
            self.refuse_outright(&below(name), "is required");
        }
        self.size(schema, "Properties", fields.len(), "fields", path);
        for (name, value) in fields.iter().filter(|(name, _)| !(path.is_empty() && ENVELOPE.contains(&name.as_str()))) {
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(inner) => self.value(inner, value, &below(name)),
                None if schema["x-kubernetes-preserve-unknown-fields"] == true => {}
                None => {
                    let known = schema["properties"].as_object().into_iter().flat_map(Map::keys);
                    let known: Vec<_> = known.map(String::as_str).collect();
                    self.refuse_outright(&below(name), format_args!("unknown field; known are {}", known.join(", ")));
                }
            }
        }
    }

    fn list(&mut self, schema: &Value, items: &[Value], path: &str) {
        self.size(schema, "Items", items.len(), "items", path);
        let mut seen = HashSet::new();
        for (index, item) in items.iter().enumerate() {
            let path = format!("{path}[{index}]");
            self.value(&schema["items"], item, &path);
            let identity = match schema["x-kubernetes-list-type"].as_str() {
                Some("set") => item.to_string(),
                Some("map") => {
                    let keys = names(&schema["x-kubernetes-list-map-keys"]);
                    keys.map(|key| format!("{key} {}", item[key])).collect::<Vec<_>>().join(" and ")
                }
                _ => continue,
            };
            if let Some(identity) = seen.replace(identity) {
                self.refuse(&path, format_args!("{identity} is there twice"));
            }
        }
    }

    fn text(&mut self, schema: &Value, text: &str, path: &str) {
        self.size(schema, "Length", text.chars().count(), "characters", path);
        if let Some(pattern) = schema["pattern"].as_str() {
            // In Go, `\S` knows only ASCII's white space.
            let compile = || Regex::new(&pattern.replace(r"\S", r"[^\t\n\f\r ]"));
            let regex = self.patterns.entry(pattern.to_owned()).or_insert_with(compile);
            if !regex.as_ref().is_ok_and(|regex| regex.is_match(text)) {
                self.refuse(path, format_args!("{text:?} is not {}", in_words(pattern).unwrap_or("well formed")));
            }
        }
        if schema["format"] == "date-time" && !is_rfc_3339(text) {
            self.refuse_outright(path, format_args!("{text:?} is not a time such as 2030-01-01T00:00:00Z"));
        }
    }

    fn number(&mut self, schema: &Value, number: f64, path: &str) {
        let is_int32 = schema["format"] == "int32";
        let least = schema["minimum"].as_f64().or(is_int32.then_some(i32::MIN.into()));
        let most = schema["maximum"].as_f64().or(is_int32.then_some(i32::MAX.into()));
        if let Some(least) = least.filter(|&least| number < least) {
            self.refuse(path, format_args!("must be at least {least}"));
        }
        if let Some(most) = most.filter(|&most| number > most) {
            self.refuse(path, format_args!("must be at most {most}"));
        }
    }

    /// Checks the keywords `min{measure}` and `max{measure}`.
    fn size(&mut self, schema: &Value, measure: &str, size: usize, unit: &str, path: &str) {
        if let Some(least) = schema[format!("min{measure}")].as_u64().filter(|&least| (size as u64) < least) {
            self.refuse(path, format_args!("has {size} {unit}, and needs at least {least}"));
        }
        if let Some(most) = schema[format!("max{measure}")].as_u64().filter(|&most| size as u64 > most) {
            self.refuse_outright(path, format_args!("has {size} {unit}, and may have at most {most}"));
        }
    }
}

/// What a pattern of the definitions asks for.
fn in_words(pattern: &str) -> Option<&'static str> {
    const BY_BEGINNING: [(&str, &str); 7] = [
        ("^([a-z0-9](", "a label's key, such as app or example.com/tier"),
        (
            "^([A-Za-z0-9](",
            "a label's value: it has letters, digits, '-', '_' and '.', with a letter or digit at each end",
        ),
        ("^[-A-Za-z0-9_*]", "a host name: it has 1 to 63 letters, digits, '-', '_' or '*' between dots"),
        ("^[A-Za-z0-9][", "an id: it begins with a letter or digit, and may also have '-', '_', '.' and ':'"),
        ("^[a-z0-9](", "a name: it has lower-case letters, digits and '-', with a letter or digit at each end"),
        (r"^\S+$", "one word: it has no spaces"),
        ("^[0-9]{4}-", "a time in the form 2030-01-01T00:00:00Z, with a capital T and Z"),
    ];
    BY_BEGINNING.into_iter().find(|(beginning, _)| pattern.starts_with(beginning)).map(|(_, words)| words)
}

fn names(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// The time library takes more forms than the API server does, such as a space for the `T`, or no seconds.
fn is_rfc_3339(text: &str) -> bool {
    let form = Regex::new(r"(?i)^\d{4}-\d\d-\d\dT\d\d:\d\d:[0-5]\d(\.\d+)?(Z|[+-]\d\d:\d\d)$");
    form.is_ok_and(|form| form.is_match(text)) && text.parse::<Timestamp>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kinds::Kind;

    /// Fails when a definition gains a constraint that `postern check` would silently pass over.
    #[test]
    fn the_definitions_use_no_keyword_that_is_not_checked() {
        const KNOWN: &str = "type enum required properties additionalProperties items pattern format minimum maximum \
            minLength maxLength minItems maxItems minProperties maxProperties default nullable description title \
            x-kubernetes-validations x-kubernetes-list-type x-kubernetes-list-map-keys x-kubernetes-map-type \
            x-kubernetes-preserve-unknown-fields";
        let mut schemas: Vec<&Value> = Kind::all().iter().map(|kind| &kind.schema).collect();
        assert!(!schemas.is_empty());
        while let Some(schema) = schemas.pop() {
            for keyword in schema.as_object().unwrap().keys() {
                assert!(KNOWN.split(' ').any(|known| known == keyword), "{keyword} in {schema}");
            }
            assert!(
                schema["format"].as_str().is_none_or(|it| ["int32", "int64", "date-time"].contains(&it)),
                "{schema}"
            );
            assert!(schema["pattern"].as_str().is_none_or(|pattern| in_words(pattern).is_some()), "{schema}");
            schemas.extend(schema["properties"].as_object().into_iter().flat_map(Map::values));
            schemas.extend(schema.get("items").into_iter().chain(schema.get("additionalProperties")));
        }
    }
}
