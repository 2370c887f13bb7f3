//! The command line's archive. `Site` installs from the other parts of a release.

use std::process::Command;

use anyhow::Result;
use postern_e2e::cluster::{self, repository};

#[test]
fn the_archive_holds_the_command_line_under_both_its_names() -> Result<()> {
    let folder = tempfile::tempdir()?;
    cluster::run(
        Command::new(repository().join("scripts/dist.sh")).arg(folder.path()).arg("cli").env("GZIP", "-1"),
        "",
    )?;
    let script =
        "sha256sum --check --quiet SHA256SUMS; tar -xf postern-cli-*.tar.gz; ./postern -V; ./kubectl-postern -V";
    let versions = cluster::run(Command::new("sh").args(["-ec", script]).current_dir(folder.path()), "")?;
    assert_eq!(versions, concat!("postern ", env!("CARGO_PKG_VERSION"), "\n").repeat(2));
    Ok(())
}
