//! What the API server's errors mean.

/// Whether a write failed only because its object has changed or gone since it was read.
pub fn is_outdated(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_not_found())
}
