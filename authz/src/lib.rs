//! Postern's HTTP decision service.
