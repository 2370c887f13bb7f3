//! The Rosters of the Services and pods that rules name. Rules that name the same share one.

use std::sync::Arc;

use postern_policy::rules::{Group, Members};
use serde::{Deserialize, Serialize};

use super::digest;

/// No namespace has a dot in its name.
const PREFIX: &str = "group.";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupRoster {
    pub group: Group,
    pub members: Arc<Members>,
}

impl GroupRoster {
    pub fn name_of(group: &Group) -> String {
        format!("{PREFIX}{}", digest(serde_json::json!(group).to_string()))
    }

    pub fn is_name(name: &str) -> bool {
        name.starts_with(PREFIX)
    }
}
