//! On which line each field of a document stands.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::Spanned;

#[derive(Debug, Default)]
pub struct Outline {
    pub line: u64,
    pub fields: Vec<(String, Outline)>,
    pub items: Vec<Outline>,
}

impl Outline {
    pub fn placed(spanned: Spanned<Self>) -> Self {
        Self { line: spanned.referenced.line(), ..spanned.value }
    }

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
}

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! scalars {
    ($($method:ident($($kind:ty)?))+) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        }
    )+};
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    scalars! { visit_unit() visit_none() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str) }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element()? {
            self.items.push(Self::placed(item));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut fields: A) -> Result<Self, A::Error> {
        while let Some((name, inner)) = fields.next_entry::<Spanned<String>, Self>()? {
            self.fields.push((name.value, Self { line: name.referenced.line(), ..inner }));
        }
        Ok(self)
    }
}
