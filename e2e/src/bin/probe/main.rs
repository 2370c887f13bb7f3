//! Network clients and servers for Postern's end-to-end suite.

mod client;
mod dns;
mod flow;
mod queries;
mod server;
mod session;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use postern_e2e::protocol::{ATTEMPT_TIMEOUT, Outcome, Protocol};

/// Network clients and servers for Postern's end-to-end suite.
#[derive(Parser)]
enum Command {
    /// Exchange a byte with an echo server. Exits with 1 if that fails.
    Connect {
        /// HOST:PORT, where HOST is a name, an IPv4 address, or an IPv6 address in brackets.
        target: String,
        #[arg(long, value_enum, default_value = "tcp")]
        protocol: Protocol,
    },
    /// Echo TCP and UDP on every address.
    Serve {
        #[arg(required = true)]
        ports: Vec<u16>,
    },
    /// Answer DNS queries from a folder that holds one JSON file a name.
    Dns {
        #[arg(long)]
        listen: SocketAddr,
        #[arg(long)]
        records: PathBuf,
    },
    /// From the first instruction on, try the forbidden addresses until the allowed one has answered.
    FirstContact { allowed: SocketAddr, forbidden: Vec<SocketAddr> },
    /// Obey JSON requests on standard input until it is closed.
    Session,
}

fn main() -> Result<ExitCode> {
    match Command::parse() {
        Command::Connect { target, protocol } => {
            let attempt = client::attempt(protocol, &target, ATTEMPT_TIMEOUT);
            println!("{target}: {:?} after {:.1?}", attempt.outcome, attempt.elapsed);
            if attempt.outcome != Outcome::Connected {
                return Ok(ExitCode::FAILURE);
            }
        }
        Command::Serve { ports } => {
            for port in ports {
                server::Server::start(port)?;
            }
            loop {
                std::thread::park();
            }
        }
        Command::Dns { listen, records } => dns::serve(listen, records)?,
        Command::FirstContact { allowed, forbidden } => {
            println!("{}", serde_json::to_string(&client::first_contact(allowed, &forbidden)?)?);
        }
        Command::Session => session::run()?,
    }
    Ok(ExitCode::SUCCESS)
}
