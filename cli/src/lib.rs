//! Postern's command line.

mod admission;
mod arguments;
mod bridge;
mod check;
mod client;
mod client_config;
mod cluster;
mod convert;
mod doctor;
mod duration;
mod errors;
mod explain;
mod flows;
mod grant;
mod graph;
mod inventory;
mod kinds;
mod manifests;
mod object_name;
mod output;
mod peer;
mod retry;
mod rollout;
mod signals;
mod status;
mod suggest;
mod text;
mod tunnel;
mod version;

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;

use crate::arguments::{Arguments, Command};

/// The exit code of a command that could not give its answer.
const ERROR: u8 = 2;

/// Runs a command line, whose first word is the program's name, and returns its exit code: 0 for yes or done, 1 for
/// no, 2 for an error. Results go to `out`, and errors to standard error.
///
/// It starts a runtime of its own, so it must not be called from an asynchronous task.
pub fn run(words: impl IntoIterator<Item = impl Into<OsString>>, out: &mut dyn Write) -> u8 {
    let outcome = match Arguments::read(words.into_iter().map(Into::into)) {
        Ok(arguments) => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(Into::into)
            .and_then(|runtime| runtime.block_on(dispatch(arguments, out))),
        Err(usage) if usage.use_stderr() => {
            eprint!("{usage}");
            return ERROR;
        }
        Err(help) => write!(out, "{help}").map(|()| true).map_err(Into::into),
    };
    outcome.map(|yes| u8::from(!yes)).unwrap_or_else(|error| {
        // A reader such as `head` has had enough.
        if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
            eprintln!("error: {}", errors::causes(&error));
        }
        ERROR
    })
}

/// `Ok(false)` is a command's "no": denied, invalid, or not ready.
async fn dispatch(Arguments { access, command }: Arguments, out: &mut dyn Write) -> Result<bool> {
    match command {
        Command::Explain(command) => return command.run(&access, out).await,
        Command::Check(command) => return command.run(&access, out),
        Command::Flows(command) => command.run(&access, out).await?,
        Command::Suggest(command) => return command.run(&access, out).await,
        Command::Convert(command) => return command.run(&access, out).await,
        Command::Status(command) => return command.run(&access, out).await,
        Command::Doctor(command) => return command.run(&access, out).await,
        Command::Retry(command) => command.run(&access, out).await?,
        Command::Graph(command) => command.run(&access, out).await?,
        Command::Peer(command) => command.run(&access, out).await?,
        Command::Bridge(command) => command.run(&access, out).await?,
        Command::Grant(command) => return command.run(&access, out).await,
        Command::Import(command) => command.run(out)?,
        Command::Profiles(command) => command.run(out)?,
        Command::Use { name } => client::profiles::activate(&name, out)?,
        Command::Active(output) => client::profiles::show_active(&output, out)?,
        Command::Tunnel(command) => command.run(out).await?,
        Command::Proxy(command) => command.run(out).await?,
        Command::Version(command) => command.run(&access, out).await?,
        Command::Completion { shell } => out.write_all(&Arguments::completions(shell))?,
    }
    Ok(true)
}
