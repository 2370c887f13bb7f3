//! Postern's command line.
