//! Why a node cannot provide a feature.

use std::fmt;

/// Something that only a person can mend. A NodeReport holds it as the text `CAUSE: REMEDY`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    pub cause: String,
    pub remedy: String,
}

impl Gap {
    pub fn new(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { cause: cause.into(), remedy: remedy.into() }
    }

    /// Reads a report's text. `None`: it names no remedy.
    pub fn parse(text: &str) -> Option<Self> {
        text.rsplit_once(": ").map(|(cause, remedy)| Self::new(cause, remedy))
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.cause, self.remedy)
    }
}
