//! `NAMESPACE/NAME`, or a name alone.

use std::collections::BTreeSet;
use std::str::FromStr;

use anyhow::{Result, bail};
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ObjectName {
    pub namespace: Option<String>,
    pub name: String,
}

impl ObjectName {
    pub fn namespace<'a>(&'a self, default: &'a str) -> &'a str {
        self.namespace.as_deref().unwrap_or(default)
    }
}

impl FromStr for ObjectName {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_once('/').map_or((None, text), |(namespace, name)| (Some(namespace), name)) {
            (namespace, name) if namespace.is_none_or(is_name) && is_name(name) => {
                Ok(Self { namespace: namespace.map(Into::into), name: name.into() })
            }
            _ => bail!("write NAME or NAMESPACE/NAME, in lower-case letters, digits, '-' and '.', not {text:?}"),
        }
    }
}

impl TryFrom<String> for ObjectName {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

pub fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || b"-.".contains(&c))
}

/// Gives out names for new objects.
#[derive(Default)]
pub struct UniqueNames(BTreeSet<String>);

impl UniqueNames {
    pub fn besides(taken: impl IntoIterator<Item = String>) -> Self {
        Self(taken.into_iter().collect())
    }

    /// `wanted` or, if that is taken, `wanted-2` and so on. What cannot be in a name is replaced.
    pub fn take(&mut self, wanted: &str) -> String {
        const MAX_STEM_LENGTH: usize = 200;
        let plain = wanted.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' });
        let plain = String::from_iter(plain.take(MAX_STEM_LENGTH));
        let stem = Some(plain.trim_matches('-')).filter(|stem| !stem.is_empty()).unwrap_or("rule");
        let mut name = stem.to_owned();
        for number in 2.. {
            if self.0.insert(name.clone()) {
                break;
            }
            name = format!("{stem}-{number}");
        }
        name
    }
}
