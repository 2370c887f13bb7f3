//! On which line each field of a document stands.

use std::collections::BTreeMap;

/// The fields that a merge brings in have no lines of their own.
#[derive(Clone, Debug, Default)]
pub struct Outline {
    pub line: u64,
    pub fields: BTreeMap<String, Outline>,
    pub items: Vec<Outline>,
}

impl Outline {
    /// The line of a path such as `spec.cidrs[2]`, or of as much of it as exists.
    pub fn line_of(&self, path: &str) -> u64 {
        let path = path.strip_prefix('.').unwrap_or(path);
        let item = || {
            let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
            Some(self.items.get(index.parse::<usize>().ok()?)?.line_of(rest))
        };
        let field = || {
            self.fields.iter().find_map(|(name, inner)| {
                let rest = path.strip_prefix(name.as_str())?;
                (rest.is_empty() || rest.starts_with(['.', '['])).then(|| inner.line_of(rest))
            })
        };
        item().or_else(field).unwrap_or(self.line)
    }

    /// An outline that puts everything on one line.
    pub fn on_line(line: u64) -> Self {
        Self { line, ..Self::default() }
    }
}
