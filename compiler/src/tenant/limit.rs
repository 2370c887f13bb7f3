//! How many peers, or grants, one tenant can have.

use std::collections::BTreeSet;

use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::{Context, ObjectHeader, Problem, StatusField};

pub(super) struct Limit<'a> {
    max: usize,
    refused: BTreeSet<&'a Key>,
}

impl<'a> Limit<'a> {
    /// The youngest objects past `max` are refused. One that has been served never is, so that neither a lower limit nor
    /// a restore cuts anybody off. `secret_field` is where the status of such an object names its Secret.
    pub fn new(
        objects: impl Iterator<Item = &'a ObjectHeader>,
        max: usize,
        secret_field: StatusField,
        context: &Context<'_>,
    ) -> Self {
        let is_waiting =
            |object: &ObjectHeader| !object.status.has(secret_field) && !context.provisioned.has_served(&object.id);
        let mut all = Vec::from_iter(objects);
        if all.len() > max {
            all.sort_by_cached_key(|object| (is_waiting(object), object.created));
        }
        let refused = all.into_iter().skip(max).filter(|object| is_waiting(object));
        Self { max, refused: refused.map(|object| &object.id.key).collect() }
    }

    pub fn check(&self, object: &ObjectHeader) -> Result<(), Problem> {
        if !self.refused.contains(&object.id.key) {
            return Ok(());
        }
        let (max, kind) = (self.max, object.id.kind.resource().plural);
        let message = format!("a tenant can have at most {max} {kind}: delete one, or raise the chart's limits");
        Err(Problem::new(Reason::InvalidSpec, message))
    }
}
