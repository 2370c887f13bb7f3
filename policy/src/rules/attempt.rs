//! What the evaluator is asked about.

use super::{Group, Groups, Labels};
use crate::{Caller, Connection};

static NO_GROUPS: Groups = Groups::new();

/// One caller's connection, with the facts about both that rules can depend on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Attempt<'a> {
    pub caller: &'a Caller,
    /// `None` unless the caller is a pod. A rule with a selector is then not for it.
    pub pod_labels: Option<&'a Labels>,
    /// `None` unless the caller belongs to a namespace. A policy with a selector is then not for it.
    pub namespace_labels: Option<&'a Labels>,
    pub connection: &'a Connection,
    /// Whether it is an ICMP echo, and not of some other protocol without ports.
    pub is_echo: bool,
    pub groups: &'a Groups,
    /// Groups that the destination is known to be in, although its address may not be known.
    pub also_in: &'a [Group],
}

impl<'a> Attempt<'a> {
    /// Knows no labels and no members of groups, and takes a connection without ports for an ICMP echo.
    pub fn new(caller: &'a Caller, connection: &'a Connection) -> Self {
        Self {
            caller,
            pod_labels: None,
            namespace_labels: None,
            connection,
            is_echo: connection.protocol.is_none(),
            groups: &NO_GROUPS,
            also_in: &[],
        }
    }

    pub fn with_labels(self, pod_labels: Option<&'a Labels>, namespace_labels: Option<&'a Labels>) -> Self {
        Self { pod_labels, namespace_labels, ..self }
    }

    pub fn with_groups(self, groups: &'a Groups) -> Self {
        Self { groups, ..self }
    }
}
