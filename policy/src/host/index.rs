//! Finds the patterns that match a name without trying them all.

use super::{HostName, HostPattern};

/// The patterns of several lists, each with the place of its list. They are sorted by their literal suffixes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostIndex(Box<[(HostPattern, usize)]>);

impl HostIndex {
    pub fn new<'a>(lists: impl IntoIterator<Item = &'a [HostPattern]>) -> Self {
        let numbered = lists.into_iter().enumerate();
        let mut all = Vec::from_iter(numbered.flat_map(|(place, list)| list.iter().map(move |it| (it.clone(), place))));
        all.sort_by(|(one, _), (other, _)| literal_suffix(one).cmp(literal_suffix(other)));
        Self(all.into())
    }

    /// The patterns that [match](HostPattern::matches) `name`, each with the place of its list.
    pub fn matching<'a>(&'a self, name: &'a HostName) -> impl Iterator<Item = (&'a HostPattern, usize)> {
        let parents = name.text.match_indices('.').map(|(dot, _)| &name.text[dot + 1..]);
        let candidates = [name.as_str(), ""].into_iter().chain(parents).flat_map(|suffix| {
            let first = self.0.partition_point(|(pattern, _)| literal_suffix(pattern) < suffix);
            self.0[first..].iter().take_while(move |(pattern, _)| literal_suffix(pattern) == suffix)
        });
        candidates.filter(|(pattern, _)| pattern.matches(name)).map(|(pattern, place)| (pattern, *place))
    }
}

/// The labels after the last one that has a wildcard.
fn literal_suffix(pattern: &HostPattern) -> &str {
    match pattern.0.rsplit_once('*') {
        Some((_, rest)) => rest.split_once('.').map_or("", |(_, suffix)| suffix),
        None => &pattern.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_trying_every_pattern_finds() {
        let patterns = ["*", "db-*", "*.example", "a.*.example", "a.example", "*-1.b.example", "a.b.*", "example"];
        let lists = patterns.map(|text| [text.parse::<HostPattern>().unwrap()]);
        let index = HostIndex::new(lists.iter().map(|list| &list[..]));
        for text in ["example", "a.example", "a.b.example", "db-1", "db-1.b.example", "a.b.c", "other.org"] {
            let name = text.parse().unwrap();
            let mut found = Vec::from_iter(index.matching(&name).map(|(_, place)| place));
            found.sort_unstable();
            assert_eq!(found, Vec::from_iter((0..lists.len()).filter(|&it| lists[it][0].matches(&name))), "{text}");
        }
    }
}
