//! The API reference, in Markdown.

use serde_json::Value;

const INTRODUCTION: &str = "<!-- Generated from the types in crds/ by `make generate`. -->
# API reference

All kinds are in `postern.dev/v1alpha1`, and `kubectl get postern` lists them together. Plans, Rosters, NodeReports,
FlowReports and Allocations are [internal](architecture.md).
";
const HEAD: &str = "\n| Field | Type | Meaning |\n|---|---|---|\n";
const BOUNDS: [(&str, &str); 7] = [
    ("minimum", "at least #"),
    ("maximum", "at most #"),
    ("minItems", "at least # item"),
    ("maxItems", "at most # items"),
    ("maxLength", "at most # characters"),
    ("enum", "one of #"),
    ("default", "default #"),
];

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn kind(schema: &Value) -> String {
    match (text(&schema["type"]), text(&schema["format"])) {
        ("array", _) => format!("list of {}", kind(&schema["items"])),
        (_, "date-time") => "time".into(),
        (other, _) => other.into(),
    }
}

fn bound(value: &Value) -> String {
    match value {
        Value::Array(choices) => Vec::from_iter(choices.iter().filter(|it| !it.is_null()).map(bound)).join(", "),
        Value::Number(number) => number.as_f64().unwrap_or_default().to_string(),
        Value::String(word) => format!("`{word}`"),
        other => format!("`{other}`"),
    }
}

/// A row for each field below `path`, however deep.
fn rows(path: &str, schema: &Value) -> Vec<String> {
    let (path, schema) =
        if schema["type"] == "array" { (format!("{path}[]"), &schema["items"]) } else { (path.into(), schema) };
    let fields = schema["properties"].as_object().into_iter().flatten().flat_map(|(name, field)| {
        let required = items(&schema["required"]).any(|it| it == name).then(|| "required".to_owned());
        let bounds = BOUNDS.iter().filter_map(|(key, words)| {
            let value = field.get(key).or_else(|| if *key == "enum" { field["items"].get(key) } else { None });
            value.filter(|it| **it != Value::Array(Vec::new())).map(|value| words.replace('#', &bound(value)))
        });
        let facts = Vec::from_iter([kind(field)].into_iter().chain(required).chain(bounds)).join("; ");
        let meaning = text(&field["description"]).split("\n\n").next().unwrap_or_default().replace('\n', " ");
        let row = format!("| `{path}.{name}` | {facts} | {} |\n", meaning.replace('|', "\\|"));
        [row].into_iter().chain(rows(&format!("{path}.{name}"), field))
    });
    fields.collect()
}

pub fn page(definitions: &Value) -> String {
    let schema = |definition: &Value| definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone();
    let public = Vec::from_iter(items(definitions).filter(|it| schema(it)["properties"]["status"].is_object()));
    let statuses = Vec::from_iter(public.iter().map(|it| rows("status", &schema(it)["properties"]["status"])));
    let is_common = |row: &String| statuses.iter().all(|status| status.contains(row));

    let mut page = INTRODUCTION.to_owned();
    for (definition, status) in public.iter().zip(&statuses) {
        let (names, schema) = (&definition["spec"]["names"], schema(definition));
        let scope = if definition["spec"]["scope"] == "Cluster" { "Cluster-scoped" } else { "Namespaced" };
        let short =
            String::from_iter(items(&names["shortNames"]).map(|name| format!(", `{}` for short", text(name))).take(1));
        page += &format!("\n## {}\n\n{} {scope}{short}.\n{HEAD}", text(&names["kind"]), text(&schema["description"]));
        page.extend(rows("spec", &schema["properties"]["spec"]));
        page.extend(status.iter().filter(|row| !is_common(row)).cloned());
    }
    page += &format!(
        "\n## The status of every kind\n\n[Operations](operations.md#conditions) explains the conditions.\n{HEAD}"
    );
    page.extend(statuses.iter().take(1).flatten().filter(|row| is_common(row)).cloned());
    page
}
