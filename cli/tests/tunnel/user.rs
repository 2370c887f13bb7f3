//! The laptop's user, who is not root.

use std::env;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::network::{Host, Process};

const NOBODY: u32 = 65534;

pub struct User<'a> {
    laptop: &'a Host,
    home: TempDir,
}

/// A running `postern proxy`, with the user's home folder.
pub struct Proxy {
    pub process: Process,
    /// What it printed until it was ready.
    pub banner: String,
    home: TempDir,
}

impl<'a> User<'a> {
    /// One who has imported `config`. `POSTERN_BIN` names another build of the program to run.
    pub fn new(laptop: &'a Host, config: &str) -> Self {
        let home = TempDir::new().unwrap();
        chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
        // The build's folder may be closed to other users.
        let built = env::var_os("POSTERN_BIN").unwrap_or(env!("CARGO_BIN_EXE_postern").into());
        assert!(Command::new("install").arg(built).arg(home.path().join("postern")).status().unwrap().success());
        fs::write(home.path().join("peer.conf"), config).unwrap();
        let user = Self { laptop, home };
        user.run("import peer.conf -tenant acme").unwrap();
        user
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(self.home.path().join("postern"));
        command.args(line.split_whitespace()).current_dir(&self.home).env_clear().env("HOME", self.home.path());
        command.uid(NOBODY).gid(NOBODY);
        command
    }

    /// Its output, or its error message.
    pub fn run(&self, line: &str) -> Result<String, String> {
        let output = self.laptop.within(|| self.command(line).output().unwrap());
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    pub fn start(&self, line: &str) -> (Process, String) {
        let log = self.home.path().join("errors");
        let mut process =
            self.laptop.start(self.command(line).stdout(Stdio::piped()).stderr(File::create(&log).unwrap()));
        let mut output = BufReader::new(process.0.stdout.as_mut().unwrap());
        let mut banner = String::new();
        while !banner.contains("Ctrl-C") {
            assert!(output.read_line(&mut banner).unwrap() > 0, "{}", fs::read_to_string(&log).unwrap());
        }
        (process, banner)
    }

    pub fn proxy(self, flags: &str) -> Proxy {
        let (process, banner) = self.start(&format!("proxy {flags}"));
        Proxy { process, banner, home: self.home }
    }
}

impl Proxy {
    pub fn errors(&self) -> String {
        fs::read_to_string(self.home.path().join("errors")).unwrap()
    }
}
