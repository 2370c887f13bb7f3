//! Values that are read from mounted files, and read again when those change.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};

use arc_swap::{ArcSwap, Guard};
use postern_policy::KeyError;
use postern_policy::federation::{Settings, SettingsFile, TokenKey};
use serde::de::DeserializeOwned;

use crate::Metrics;

/// The kubelet swaps a symbolic link above the files. Reading them again needs no knowledge of that.
const POLL: Duration = Duration::from_millis(500);

pub(crate) type Cause = Box<dyn Error + Send + Sync>;
type Contents = Vec<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("reading {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("the {name} cannot be used: {cause}")]
    Parse { name: &'static str, cause: Cause },
}

/// Always holds the last value that was good.
pub struct Mounted<T> {
    name: &'static str,
    paths: Vec<PathBuf>,
    parse: fn(&[Vec<u8>]) -> Result<T, Cause>,
    first: Contents,
    value: ArcSwap<T>,
}

impl Mounted<SettingsFile> {
    pub fn settings_file(path: &Path) -> Result<Arc<Self>, LoadError> {
        Self::load("settings", vec![path.into()], |files| parse_settings(&files.concat()))
    }
}

impl Mounted<Settings> {
    /// Takes only the settings that release 0.2.0 had. [`Mounted::settings_file`] takes all.
    pub fn settings(path: &Path) -> Result<Arc<Self>, LoadError> {
        Self::load("settings", vec![path.into()], |files| parse_settings(&files.concat()))
    }
}

/// YAML in UTF-8, or in UTF-16 with a byte-order mark.
fn parse_settings<T: DeserializeOwned>(file: &[u8]) -> Result<T, Cause> {
    let is_utf16 = matches!(file, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    // The parser would only say "IO error".
    if !is_utf16 && let Some(index) = file.split(|&byte| byte == b'\n').position(|line| str::from_utf8(line).is_err()) {
        return Err(format!("line {} is not UTF-8: save the file as UTF-8", index + 1).into());
    }
    Ok(serde_saphyr::from_reader::<_, Option<T>>(file)?.ok_or("the file is empty")?)
}

impl Mounted<TokenKey> {
    pub fn token_key(path: &Path) -> Result<Arc<Self>, LoadError> {
        Self::load("token key", vec![path.into()], |files| {
            Ok(TokenKey(String::from_utf8(files.concat()).map_err(|_| KeyError)?.trim().parse()?))
        })
    }
}

impl<T: Send + Sync + 'static> Mounted<T> {
    /// `parse` gets the contents of `paths` in their order. Its errors are logged, so they must not quote a secret.
    pub(crate) fn load(
        name: &'static str,
        paths: Vec<PathBuf>,
        parse: fn(&[Vec<u8>]) -> Result<T, Cause>,
    ) -> Result<Arc<Self>, LoadError> {
        let first = read(&paths)?;
        let value = parse(&first).map_err(|cause| LoadError::Parse { name, cause })?;
        Ok(Arc::new(Self { name, paths, parse, first, value: ArcSwap::from_pointee(value) }))
    }

    pub fn current(&self) -> Guard<Arc<T>> {
        self.value.load()
    }

    /// Follows the files for as long as the value is in use. Each change, good or bad, is reported once.
    pub fn keep_current(self: &Arc<Self>, metrics: &Metrics) {
        let (mounted, metrics, mut seen) = (Arc::downgrade(self), metrics.clone(), Some(self.first.clone()));
        metrics.set_stale(self.name, false);
        thread::spawn(move || {
            while let Some(mounted) = mounted.upgrade() {
                mounted.reload(&mut seen, &metrics);
                thread::sleep(POLL);
            }
        });
    }

    fn reload(&self, seen: &mut Option<Contents>, metrics: &Metrics) {
        let (name, contents) = (self.name, read(&self.paths));
        if contents.as_ref().ok() == seen.as_ref() {
            return;
        }
        *seen = contents.as_ref().ok().cloned();
        let parsed = contents.and_then(|files| (self.parse)(&files).map_err(|cause| LoadError::Parse { name, cause }));
        let stored = parsed.map(|value| self.value.store(Arc::new(value)));
        match &stored {
            Ok(()) => tracing::info!(file = name, "reloaded"),
            Err(error) => tracing::error!(file = name, %error, "reload failed: the last good version stays in force"),
        }
        metrics.set_stale(name, stored.is_err());
    }
}

fn read(paths: &[PathBuf]) -> Result<Contents, LoadError> {
    paths.iter().map(|path| fs::read(path).map_err(|cause| LoadError::Read { path: path.clone(), cause })).collect()
}
