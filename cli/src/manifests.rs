//! Kubernetes objects in files and folders.

mod outline;
mod remark;
mod scalar;
mod tree;
pub mod write;
pub mod yaml;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use self::remark::Remark;
use self::yaml::Document;

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// The objects of some files, in the order that `kubectl apply` would send them.
#[derive(Debug, Default)]
pub struct Manifests {
    pub objects: Vec<Document>,
    /// Files that are not YAML, or not manifests.
    pub malformed: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

impl Manifests {
    /// Folders are read with all that is below them, except what is hidden.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut manifests = Self::default();
        for path in &paths.iter().map(|path| expand(path)).collect::<Result<Vec<_>>>()?.concat() {
            let files = if path.is_dir() { files_below(path)? } else { vec![path.clone()] };
            ensure!(!files.is_empty(), "{} holds no .yaml, .yml or .json file", path.display());
            for file in files {
                match yaml::read(&file)? {
                    Ok(file) => {
                        manifests.warnings.extend(file.warnings);
                        for document in file.documents {
                            manifests.add(document);
                        }
                    }
                    Err(remark) => manifests.malformed.push(remark),
                }
            }
        }
        // A `helm template` that failed in a pipe must not pass for a clean result.
        ensure!(!manifests.objects.is_empty() || !manifests.malformed.is_empty(), "the input holds no objects");
        Ok(manifests)
    }

    fn add(&mut self, mut document: Document) {
        if document.kind().ends_with("List") && document.value["items"].is_array() {
            let kind = document.kind().strip_suffix("List").unwrap_or_default().to_owned();
            for mut item in document.take_items("items") {
                // The items of a list of one kind need not say what they are.
                if item.value.is_object() && item.kind().is_empty() && item.api_version().is_empty() {
                    item.value["kind"] = kind.as_str().into();
                    item.value["apiVersion"] = document.api_version().into();
                }
                self.add(item);
            }
        } else if document.value.is_object() {
            self.objects.push(document);
        } else if document.value[0]["apiVersion"].is_string() && document.value[0]["metadata"].is_object() {
            self.malformed
                .push(document.remark("", "kubectl takes no bare list: put it under `items` of a `kind: List`"));
        }
    }
}

/// Like kubectl's, the flag takes a list with commas, and patterns such as `rules/*.yaml`.
fn expand(argument: &Path) -> Result<Vec<PathBuf>> {
    let text = match argument.to_str() {
        Some(text) if !argument.exists() => text,
        _ => return Ok(vec![argument.into()]),
    };
    let mut paths = Vec::new();
    for item in text.split(',') {
        let is_url = item.starts_with("http://") || item.starts_with("https://");
        ensure!(!is_url, "postern fetches no URL: pipe it in, as in `curl -fsSL URL | postern check -f -`");
        let matches: Vec<_> = glob::glob(item).into_iter().flatten().collect::<Result<_, _>>()?;
        paths.extend(if matches.is_empty() || Path::new(item).exists() { vec![item.into()] } else { matches });
    }
    Ok(paths)
}

fn files_below(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut files = Vec::new();
    for entry in entries {
        let path = entry.path();
        // A link to a folder is not followed, so that a loop of links ends.
        if entry.file_type()?.is_dir() {
            files.extend(files_below(&path)?);
        } else if path.extension().is_some_and(|own| EXTENSIONS.iter().any(|known| own.eq_ignore_ascii_case(known))) {
            files.push(path);
        }
    }
    Ok(files)
}
