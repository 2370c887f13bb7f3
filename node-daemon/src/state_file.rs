//! Files that carry the daemon's memory to its successor in the same boot: one JSON value on each line.
//!
//! Enforcement never waits for them. Without them a new daemon knows less, and allows less.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The values on the lines that can be read.
pub fn read<T: DeserializeOwned>(file: &Path) -> Vec<T> {
    let bytes = fs::read(file)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) });
    let bytes = complain(file, bytes).unwrap_or_default();
    let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    lines.filter_map(|line| complain(file, serde_json::from_slice(line).map_err(io::Error::from))).collect()
}

/// Replaces the file in one step.
pub fn write<T: Serialize>(file: &Path, values: impl IntoIterator<Item = T>) {
    let draft = file.with_extension("new");
    complain(file, fs::write(&draft, lines(values)).and_then(|()| fs::rename(&draft, file)));
}

pub fn append<T: Serialize>(file: &Path, values: impl IntoIterator<Item = T>) {
    complain(
        file,
        File::options().append(true).create(true).open(file).and_then(|mut file| file.write_all(&lines(values))),
    );
}

fn lines<T: Serialize>(values: impl IntoIterator<Item = T>) -> Vec<u8> {
    let lines = values.into_iter().filter_map(|value| serde_json::to_vec(&value).ok());
    lines.flat_map(|line| line.into_iter().chain([b'\n'])).collect()
}

fn complain<T>(file: &Path, result: io::Result<T>) -> Option<T> {
    result.inspect_err(|error| tracing::warn!(file = %file.display(), %error, "saved state is unusable")).ok()
}

/// A copy of a file that release 0.2.0 wrote on this node, in a folder that lasts as long as the first value.
#[cfg(test)]
pub fn fixture(node: &str, name: &str) -> (tempfile::TempDir, std::path::PathBuf) {
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/0.2.0/nodes").join(node).join(name);
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join(name);
    fs::copy(original, &copy).unwrap();
    (folder, copy)
}
