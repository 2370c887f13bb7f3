//! Why a subject is not in force. The text goes into the NodeReport, and from there into users' statuses.

use std::io;
use std::sync::Arc;

use crate::rules::SweepError;
use crate::rules::nft::Refusal;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Arc<Refusal>),
    #[error(transparent)]
    Sweep(#[from] SweepError),
    /// With the reason that `DesiredState` has recorded.
    #[error("{0}")]
    UnreadablePlan(String),
    /// Something that a Plan refers to.
    #[error("{0} has not reached this node")]
    Missing(String),
    #[error("binding netfilter channel {channel}: {cause}")]
    BindingChannel { channel: u16, cause: io::Error },
    /// Of a device, an address or a route.
    #[error("{0:#}")]
    Network(anyhow::Error),
    /// The name of a bridge's far end has no address.
    #[error("{0}")]
    UnresolvedEndpoint(String),
    #[error("cleaning up: {0:#}")]
    CleaningUp(anyhow::Error),
}
