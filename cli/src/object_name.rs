//! `NAMESPACE/NAME`, or a name alone.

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
