//! What the chart installs: validation, permissions, and the programs' own endpoints.

mod access;
mod chart;
mod monitoring;
mod packages;
mod programs;
mod validation;
