//! `Plan` and `Roster`: JSON documents of any size, carried in objects of limited size.
//!
//! A document that is too long for one object goes on in continuations. These are named after their content, written
//! before the head that lists them and deleted after it, so whoever sees a head has all of its document.

use kube::{CustomResource, Resource};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// With JSON's escapes added, this stays well under etcd's limit of 1.5 MiB.
const MAX_PIECE_BYTES: usize = 512 * 1024;
/// No namespace has a dot in its name, so no Roster's name begins like this.
const CONTINUATION_PREFIX: &str = "more.";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DocumentSpec {
    /// JSON text, or the first piece of it.
    pub content: String,
    /// The objects of this kind that hold the rest, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub continued_in: Vec<String>,
}

/// A kind that carries documents.
pub trait Document: Resource<DynamicType = ()> {
    fn create(name: &str, spec: DocumentSpec) -> Self;
    fn document(&mut self) -> &mut DocumentSpec;
}

macro_rules! document_kind {
    ($name:ident, $spec:ident, $kind:literal, $doc:literal) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
        #[kube(group = "postern.dev", version = "v1alpha1", kind = $kind, doc = $doc, derive = "PartialEq")]
        pub struct $spec {
            #[serde(flatten)]
            pub document: DocumentSpec,
        }

        impl Document for $name {
            fn create(name: &str, document: DocumentSpec) -> Self {
                Self::new(name, $spec { document })
            }

            fn document(&mut self) -> &mut DocumentSpec {
                &mut self.spec.document
            }
        }
    };
}

document_kind!(Plan, PlanSpec, "Plan", "Internal: what every node must enforce for one tenant, policy or the cluster.");
document_kind!(Roster, RosterSpec, "Roster", "Internal: the addresses of a tenant's pods, or of what a rule names.");

/// 96 bits of SHA-256 in hexadecimal: a name for content that nobody can make a second content for.
pub fn digest(content: impl AsRef<[u8]>) -> String {
    Sha256::digest(content)[..12].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn is_continuation(name: &str) -> bool {
    name.starts_with(CONTINUATION_PREFIX)
}

/// How the names of the continuations of the document `name` begin.
pub fn continuation_prefix(name: &str) -> String {
    format!("{CONTINUATION_PREFIX}{}.", digest(name))
}

/// The head of the document `name`, and its continuations by name.
pub fn split(name: &str, text: &str) -> (DocumentSpec, Vec<(String, DocumentSpec)>) {
    let (first, mut rest) = text.split_at(text.floor_char_boundary(MAX_PIECE_BYTES));
    let mut continuations = Vec::new();
    while !rest.is_empty() {
        let (piece, after) = rest.split_at(rest.floor_char_boundary(MAX_PIECE_BYTES));
        let piece_name = continuation_prefix(name) + &digest(piece);
        continuations.push((piece_name, DocumentSpec { content: piece.to_owned(), continued_in: Vec::new() }));
        rest = after;
    }
    let continued_in = continuations.iter().map(|(name, _)| name.clone()).collect();
    (DocumentSpec { content: first.to_owned(), continued_in }, continuations)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_document_is_split_between_characters_and_loses_nothing() {
        let text = format!("x{}", "é".repeat(MAX_PIECE_BYTES));
        let (head, continuations) = split("tenant.acme", &text);
        assert_eq!(head.continued_in.len(), 2);
        assert!(head.continued_in.iter().all(|name| is_continuation(name)));
        let rest: String = continuations.into_iter().map(|(_, piece)| piece.content).collect();
        assert_eq!(head.content + &rest, text);
    }
}
