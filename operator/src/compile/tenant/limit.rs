//! How many peers, or grants, one tenant can have.

use std::collections::BTreeSet;

use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::compile::Problem;
use crate::deliver::Deliveries;
use crate::objects::Header;

pub struct Limit<'a> {
    excess: BTreeSet<&'a Key>,
    problem: Problem,
}

impl<'a> Limit<'a> {
    /// The youngest objects past `most` are refused. One whose Secret has been handed out, as `secret_field` of its
    /// status shows, never is: a lower limit cuts nobody off.
    pub fn new(
        objects: impl Iterator<Item = &'a Header>,
        most: usize,
        secret_field: &str,
        deliveries: &Deliveries,
    ) -> Self {
        let is_waiting = |it: &Header| !deliveries.has_begun(&it.id) && !it.status.own.contains_key(secret_field);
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
