//! Profiles in the user's configuration folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use etcetera::BaseStrategy;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

const ACTIVE: &str = "active";

/// It has no `Debug`, because it holds a private key.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub tenant: Option<String>,
    /// The text of its `.conf` file.
    pub config: String,
}

pub struct Store {
    folder: PathBuf,
}

/// Keeps other processes from using a profile, until it is dropped.
pub struct Lease {
    _locked: File,
}

impl Store {
    pub fn of_user() -> Result<Self> {
        let folders = etcetera::choose_base_strategy().context("cannot find your home folder")?;
        Ok(Self { folder: folders.config_dir().join("postern").join("profiles") })
    }

    /// Only a plain name makes a path, so that none leads out of the folder.
    fn path(&self, name: &str, extension: &str) -> Result<PathBuf> {
        ensure!(
            name.len() <= 128
                && name.starts_with(char::is_alphanumeric)
                && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)),
            "{name:?} cannot be a profile's name: use letters, digits, '-', '_' and '.'"
        );
        Ok(self.folder.join(format!("{name}.{extension}")))
    }

    pub fn names(&self) -> Result<Vec<String>> {
        let entries = unless_missing(fs::read_dir(&self.folder));
        let entries = entries.with_context(|| format!("cannot read {}", self.folder.display()))?;
        let files = entries.into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut names: Vec<_> = files.filter_map(|file| Some(file.strip_suffix(".json")?.to_owned())).collect();
        names.sort();
        Ok(names)
    }

    pub fn has(&self, name: &str) -> Result<bool> {
        Ok(self.path(name, "json")?.exists())
    }

    pub fn load(&self, name: &str) -> Result<Profile> {
        let path = self.path(name, "json")?;
        let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        // The parser's own message could quote the key.
        serde_json::from_slice(&text).map_err(|_| anyhow!("{} is damaged: import the profile again", path.display()))
    }

    pub fn save(&self, name: &str, profile: &Profile) -> Result<()> {
        self.replace(self.path(name, "json")?, &serde_json::to_vec_pretty(profile)?)
    }

    pub fn delete(&self, name: &str) -> Result<()> {
        ensure!(self.has(name)?, "there is no profile {name}");
        let active = (self.active()?.as_deref() == Some(name)).then(|| self.folder.join(ACTIVE));
        for path in [self.path(name, "json")?, self.path(name, "lock")?].into_iter().chain(active) {
            unless_missing(fs::remove_file(&path)).with_context(|| format!("cannot delete {}", path.display()))?;
        }
        Ok(())
    }

    pub fn active(&self) -> Result<Option<String>> {
        let name =
            unless_missing(fs::read_to_string(self.folder.join(ACTIVE))).context("cannot read the active profile")?;
        Ok(name.map(|name| name.trim().to_owned()).filter(|name| self.has(name).is_ok_and(|has| has)))
    }

    pub fn activate(&self, name: &str) -> Result<()> {
        self.replace(self.folder.join(ACTIVE), name.as_bytes())
    }

    /// The profile of this name, else the only one of this tenant. With no word, the active one.
    pub fn choose(&self, word: Option<&str>) -> Result<String> {
        let names = self.names()?;
        ensure!(!names.is_empty(), "there is no profile yet: run `postern import FILE`");
        let Some(word) = word else {
            return self
                .active()?
                .with_context(|| format!("no profile is active: `postern use` one of {}", names.join(", ")));
        };
        let is_of_tenant = |name: &&String| self.load(name).is_ok_and(|it| it.tenant.as_deref() == Some(word));
        match &names.iter().filter(is_of_tenant).cloned().collect::<Vec<_>>()[..] {
            _ if names.iter().any(|name| name == word) => Ok(word.into()),
            [only] => Ok(only.clone()),
            [] => bail!("there is no profile {word}; there are {}", names.join(", ")),
            several => bail!("the tenant {word} has several profiles: {}", several.join(", ")),
        }
    }

    /// The gateway sends to wherever a key was last heard from, so two tunnels with one key would break each other.
    pub fn lease(&self, name: &str) -> Result<Lease> {
        // A folder that cannot be written to, such as a mounted Secret, leaves the profile itself to be locked.
        let (lock, profile) = (self.path(name, "lock")?, self.path(name, "json")?);
        let file = File::create(lock).or_else(|_| File::open(profile)).context("cannot lock the profile")?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another `postern proxy` or `postern tunnel` is using {name}, and a key can hold only one tunnel")
            }
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Lease { _locked: file }),
        }
    }

    /// A reader sees the old content or the new, and no other user sees either: a temporary file has mode 0600.
    fn replace(&self, path: PathBuf, content: &[u8]) -> Result<()> {
        let write = || -> io::Result<()> {
            let mut folder = DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
            folder.recursive(true).create(&self.folder)?;
            let mut file = NamedTempFile::new_in(&self.folder)?;
            file.write_all(content)?;
            file.as_file().sync_all()?;
            file.persist(&path).map(drop).map_err(Into::into)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
