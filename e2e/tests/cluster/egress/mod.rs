//! Tenant egress rules by address.

mod allowlist;
mod cidrs;
mod exemptions;
mod live_flows;
mod pods;
mod status;
