//! Label selectors, in the form that Kubernetes' own kinds have, with limits.

use std::collections::BTreeMap;

use postern_policy::rules::{Operator, Requirement, Selector};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fields::{InvalidField, mirrored_enum};

const KEY_PATTERN: &str = "^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$";
const MAX_NAME_LENGTH: usize = 63;

mirrored_enum! {
    LabelOperator => Operator { In, NotIn, Exists, DoesNotExist }
}

/// Selects what has all of `matchLabels` and meets all of `matchExpressions`. With neither it selects everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LabelSelector {
    /// Labels that must have exactly these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16, "x-kubernetes-validations" = [{
        "rule": format!("self.all(key, key.matches('{KEY_PATTERN}'))"),
        "message": "a label's key is a name such as app or example.com/tier",
    }]))]
    pub match_labels: BTreeMap<String, LabelValue>,
    /// Further conditions on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub match_expressions: Vec<LabelRequirement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) && size(self.values) > 0)",
    "message": "In and NotIn need values, and Exists and DoesNotExist take none",
    "fieldPath": ".values",
}]))]
#[non_exhaustive]
pub struct LabelRequirement {
    /// The label's key.
    #[schemars(length(max = 317), pattern(KEY_PATTERN))]
    pub key: String,
    /// `NotIn` also holds where there is no such label.
    pub operator: LabelOperator,
    /// For `In` and `NotIn`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub values: Vec<LabelValue>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct LabelValue(
    #[schemars(length(max = 63), pattern(r"^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$"))] pub String,
);

impl LabelSelector {
    pub fn of_labels<'a>(labels: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let match_labels = labels.into_iter().map(|(key, value)| (key.to_owned(), LabelValue(value.to_owned())));
        Self { match_labels: match_labels.collect(), match_expressions: Vec::new() }
    }

    /// A key that no label can have is refused, since `NotIn` and `DoesNotExist` would then select everything.
    pub fn compile(&self, field: &str) -> Result<Selector, InvalidField> {
        let mut requirements = Vec::new();
        for (key, value) in &self.match_labels {
            check_key(key).map_err(|cause| InvalidField::new(format!("{field}.matchLabels"), cause))?;
            requirements.push(Requirement::equals(key, &value.0));
        }
        for (index, LabelRequirement { key, operator, values }) in self.match_expressions.iter().enumerate() {
            let invalid = |cause: &str| InvalidField::new(format!("{field}.matchExpressions[{index}]"), cause);
            check_key(key).map_err(|cause| invalid(&cause))?;
            if matches!(operator, LabelOperator::In | LabelOperator::NotIn) == values.is_empty() {
                return Err(invalid("In and NotIn need values, and Exists and DoesNotExist take none"));
            }
            let values = values.iter().map(|value| value.0.clone()).collect();
            requirements.push(Requirement { key: key.clone(), operator: (*operator).into(), values });
        }
        Ok(requirements.into_iter().collect())
    }
}

fn check_key(key: &str) -> Result<(), String> {
    let is_word = |text: &str, inner: &str| {
        let is_letter = |c: char| c.is_ascii_alphanumeric();
        text.starts_with(is_letter)
            && text.ends_with(is_letter)
            && text.chars().all(|c| is_letter(c) || inner.contains(c))
    };
    let (prefix, name) = key.split_once('/').map_or((None, key), |(prefix, name)| (Some(prefix), name));
    let is_valid = prefix.is_none_or(|it| is_word(it, "-.")) && is_word(name, "-_.") && name.len() <= MAX_NAME_LENGTH;
    if is_valid { Ok(()) } else { Err(format!("{key:?} is not a label's key, such as app or example.com/tier")) }
}
