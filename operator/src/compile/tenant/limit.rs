//! How many peers, or grants, one tenant can have.

use std::collections::BTreeSet;

use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::allocate::Pool;
use crate::compile::{Context, Problem};
use crate::objects::Header;

pub struct Limit<'a> {
    excess: BTreeSet<&'a Key>,
    problem: Problem,
}

impl<'a> Limit<'a> {
    /// The youngest objects past `most` are refused. One that has been served never is, so that neither a lower limit
    /// nor a restore cuts anybody off: it has an Allocation in `pool`, or a Secret that `secret_field` of its status names.
    pub fn new(
        objects: impl Iterator<Item = &'a Header>,
        most: usize,
        pool: Pool,
        secret_field: &str,
        context: &Context<'_>,
    ) -> Self {
        let is_waiting = |it: &Header| {
            let has_secret = context.deliveries.has_begun(&it.id) || it.status.own.contains_key(secret_field);
            !has_secret && !context.allocator.holds(&(pool, it.id.key.to_string()))
        };
        let mut all = Vec::from_iter(objects);
        if all.len() > most {
            all.sort_by_cached_key(|it| (is_waiting(it), it.created));
        }
        let kind = all.first().map(|it| it.id.kind.resource().plural).unwrap_or_default();
        let message = format!("a tenant can have at most {most} {kind}: delete one, or raise the chart's limits");
        Self {
            excess: all.into_iter().skip(most).filter(|it| is_waiting(it)).map(|it| &it.id.key).collect(),
            problem: Problem::new(Reason::InvalidSpec, message),
        }
    }

    pub fn check(&self, object: &Header) -> Result<(), Problem> {
        if self.excess.contains(&object.id.key) { Err(self.problem.clone()) } else { Ok(()) }
    }
}
