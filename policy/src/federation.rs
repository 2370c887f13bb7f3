//! Bridges, grants, and the decisions about federated requests.
