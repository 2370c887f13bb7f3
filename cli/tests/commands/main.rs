//! The commands that need no cluster, run as a user runs them.
#![expect(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod check;
mod convert;
mod explain;
mod federation;
mod graph;
mod profiles;
mod release_0_2_0;
mod selectors;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

/// A folder to run `postern` in, which starts with a copy of `tests/manifests`.
struct Desk(TempDir);

#[derive(Debug)]
struct Run {
    code: i32,
    out: String,
    errors: String,
}

impl Desk {
    fn new() -> Self {
        let desk = Self(TempDir::new().unwrap());
        for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/manifests")).unwrap() {
            let entry = entry.unwrap();
            fs::copy(entry.path(), desk.0.path().join(entry.file_name())).unwrap();
        }
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    fn postern(&self, line: &str) -> Run {
        let mut command = Command::new(env!("CARGO_BIN_EXE_postern"));
        command.args(line.split_whitespace()).current_dir(&self.0).env_clear();
        command.env("HOME", self.0.path()).env("KUBECONFIG", self.path("no-kubeconfig"));
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Run { code: output.status.code().unwrap(), out: text(output.stdout), errors: text(output.stderr) }
    }
}

impl Run {
    /// Requires this exit code, and these words in what was printed.
    #[track_caller]
    fn gives(self, code: i32, words: &str) -> Self {
        let printed = if code == 2 { &self.errors } else { &self.out };
        assert!(self.code == code && printed.contains(words), "expected {code} and {words:?}: {self:#?}");
        self
    }

    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

/// As Windows PowerShell's `>` writes it.
fn utf16_with_crlf(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn every_shell_gets_completions() {
    for shell in ["bash", "zsh", "fish", "powershell", "elvish"] {
        Desk::new().postern(&format!("completion {shell}")).gives(0, "delivered-to");
    }
}

#[test]
fn a_command_that_needs_a_cluster_says_that_it_found_none() {
    Desk::new().postern("status").gives(2, "cannot tell which cluster to use: no kubeconfig has a context");
}

#[test]
fn the_version_is_told_with_no_cluster() {
    let client = format!("Client: {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(Desk::new().postern("version --client").out, client);
    Desk::new().postern("version").gives(0, &format!("{client}Cluster: unknown (cannot tell"));
}

#[test]
fn a_damaged_kubeconfig_is_never_quoted() {
    let desk = Desk::new();
    desk.write("no-kubeconfig", "users:\n- {name: a, user: {token: hunter2, exec: 1}}\n");
    assert!(!desk.postern("status").gives(2, "is not a kubeconfig file").errors.contains("hunter2"));
}
