//! Tenant egress rules by address and by label.

mod allowlist;
mod cidrs;
mod exemptions;
mod live_flows;
mod pods;
mod selectors;
mod status;
