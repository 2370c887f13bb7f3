//! A definition's CEL rules.

use std::cell::RefCell;
use std::collections::HashMap;

use kube::core::cel::{CompiledSchema, compile_schema, validate_compiled};
use postern_crds::InvalidField;
use serde_json::Value;

use crate::kinds::Kind;

/// The offline `isCIDR` takes leading zeros in the address and in the prefix length. The API server's does not.
const IS_CIDR: (&str, &str) =
    ("isCIDR(self)", "(isCIDR(self) && isIP(self.split('/')[0]) && (self.endsWith('/0') || !self.contains('/0')))");

thread_local! {
    static COMPILED: RefCell<HashMap<&'static str, CompiledSchema>> = RefCell::default();
}

/// Rules that compare with an earlier version of the object are left out, as they are for a new one.
pub fn validate(kind: &'static Kind, object: &Value) -> Vec<InvalidField> {
    let outcome = COMPILED.with_borrow_mut(|compiled| {
        let rules = compiled.entry(kind.name()).or_insert_with(|| {
            let mut schema = kind.schema.clone();
            tighten(&mut schema);
            compile_schema(&schema)
        });
        validate_compiled(rules, object, None)
    });
    let errors = outcome.err().into_iter().flatten();
    errors.map(|error| InvalidField::new(error.field_path.trim_start_matches('.'), error.message)).collect()
}

fn tighten(schema: &mut Value) {
    if let Some(Value::String(rule)) = schema.get_mut("rule") {
        *rule = rule.replace(IS_CIDR.0, IS_CIDR.1);
    }
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(tighten),
        Value::Array(items) => items.iter_mut().for_each(tighten),
        _ => {}
    }
}
