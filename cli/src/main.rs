//! `postern`, which is also installed as `kubectl-postern`.

use std::process::ExitCode;

fn main() -> ExitCode {
    postern_cli::run(std::env::args_os(), &mut std::io::stdout()).into()
}
