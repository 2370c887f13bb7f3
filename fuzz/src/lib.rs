//! What holds for every input of each parser that Postern has. Each property panics if it is broken, and says whether
//! the parser took the input. `tests/seeded.rs` and the fuzz targets both run them.
//!
//! The programs' parsers are private, so their source files are compiled in here. That also keeps Kubernetes' client
//! out of the instrumented build.

mod authz;
mod cli;
mod daemon;
mod meaning;

// The command line's files look for these here.
use self::cli::{object_name, text};

pub type Property = fn(&[u8]) -> bool;

/// Each has a target in `fuzz_targets` and a folder in `seeds`.
pub const PROPERTIES: [(&str, Property); 19] = [
    ("cidr", meaning::cidr),
    ("host", meaning::host),
    ("key", meaning::key),
    ("path", meaning::path),
    ("route", meaning::route),
    ("forwarded_for", meaning::forwarded_for),
    ("token", meaning::token),
    ("certificate_header", authz::certificate_header),
    ("tunnel_question", authz::tunnel_question),
    ("encoding", cli::encoding),
    ("manifest", cli::manifest),
    ("client_config", cli::client_config),
    ("flags", cli::flags),
    ("packet", daemon::packet),
    ("netlink", daemon::netlink),
    ("dns_answer", daemon::dns_answer),
    ("dns_stream", daemon::dns_stream),
    ("resolv_conf", daemon::resolv_conf),
    ("cni_result", daemon::cni_result),
];

/// Runs the property of that name.
pub fn check(name: &str, input: &[u8]) -> bool {
    let (_, property) = PROPERTIES.into_iter().find(|(known, _)| *known == name).expect("a property of that name");
    property(input)
}
