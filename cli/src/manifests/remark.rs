//! What is said about a manifest.

use std::fmt;

use serde::Serialize;

/// Something to say about one place in a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Remark {
    pub file: String,
    pub line: u64,
    /// As `KIND/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
    /// A path such as `spec.cidrs[2]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    pub message: String,
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: ", self.file, self.line)?;
        self.object.iter().chain(&self.field).try_for_each(|part| write!(f, "{part}: "))?;
        f.write_str(&self.message)
    }
}
