//! Giving a configuration to the user: on standard output, as a QR code, or in a file that only they can read.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use kube::ResourceExt;
use postern_crds::WireGuardPeer;
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde_json::json;

use crate::output::Format;

/// A code must be dark on light, whatever the terminal's own colours.
const BLACK_ON_WHITE: &str = "\x1b[30;107m";
const PLAIN: &str = "\x1b[0m";
const MAX_INTERFACE_NAME: usize = 15;

#[derive(Debug, Args)]
pub struct Handover {
    /// Write the configuration to this new file, with mode 0600, instead of printing it; also json, text, or - to print it
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print it as a QR code, for the WireGuard app of a phone
    #[arg(long, conflicts_with = "format")]
    pub qr: bool,
    /// How to print the result
    #[arg(short = 'o', value_enum, default_value_t)]
    format: Format,
}

/// A [`Handover`] whose file exists. Unless something is given, the file is removed again on drop.
pub struct Recipient<'a> {
    handover: &'a Handover,
    file: Option<(File, &'a Path)>,
}

impl Handover {
    /// In other commands `--output` takes a format, so no format's name is taken for a file's.
    fn file(&self) -> Result<Option<&Path>> {
        match self.output.as_deref().and_then(Path::to_str) {
            Some("-" | "json" | "text") => Ok(None),
            Some(word @ ("yaml" | "wide" | "name")) => {
                bail!("the formats are json and text; for a file of that name, write --output ./{word}")
            }
            _ => Ok(self.output.as_deref()),
        }
    }

    fn format(&self) -> Format {
        if self.output.as_deref().and_then(Path::to_str) == Some("json") { Format::Json } else { self.format }
    }

    /// An existing file is never replaced: it may hold the only copy of another key.
    pub fn open(&self) -> Result<Recipient<'_>> {
        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = self.file()?.map(|path| {
            options.open(path).map(|file| (file, path)).with_context(|| format!("cannot create {}", path.display()))
        });
        Ok(Recipient { handover: self, file: file.transpose()? })
    }
}

impl Recipient<'_> {
    /// Puts `text` on the disk, if there is a file. A later text must begin with the earlier one.
    pub fn save(&mut self, text: &str) -> Result<()> {
        let Some((file, path)) = &mut self.file else { return Ok(()) };
        let written = file.rewind().and_then(|()| file.write_all(text.as_bytes())).and_then(|()| file.sync_all());
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn give(&mut self, peer: &WireGuardPeer, config: &str, out: &mut dyn Write) -> Result<()> {
        self.save(config)?;
        let path = self.handover.file()?;
        if let Some(path) = path.filter(|path| !suits_wg_quick(path)) {
            eprintln!(
                "note: wg-quick will refuse {}: it needs NAME.conf, with a NAME of at most {MAX_INTERFACE_NAME} letters, \
                 digits or _=+.-",
                path.display()
            );
        }
        match (self.handover.format(), path) {
            (Format::Json, _) => {
                let (name, namespace, config) = (peer.name_any(), peer.namespace(), path.is_none().then_some(config));
                let result = json!({"name": name, "namespace": namespace, "status": peer.status, "config": config, "file": path.map(|it| it.to_string_lossy())});
                writeln!(out, "{result:#}")?;
            }
            _ if self.handover.qr => out.write_all(qr_code(config)?.as_bytes())?,
            (Format::Text, Some(path)) => writeln!(out, "Wrote {0}. Next: postern import {0}", path.display())?,
            (Format::Text, None) => out.write_all(config.as_bytes())?,
        }
        out.flush()?;
        self.file = None;
        Ok(())
    }

    /// Leaves what was saved where it is, and says where that is.
    pub fn keep(&mut self) -> Option<PathBuf> {
        self.file.take().map(|(_, path)| path.to_owned())
    }
}

impl Drop for Recipient<'_> {
    fn drop(&mut self) {
        // The file is closed first, or Windows would not remove it.
        if let Some(path) = self.keep() {
            let _ = fs::remove_file(path);
        }
    }
}

/// wg-quick names the interface after the file.
fn suits_wg_quick(path: &Path) -> bool {
    path.file_name().and_then(|name| name.to_str()?.strip_suffix(".conf")).is_some_and(|interface| {
        (1..=MAX_INTERFACE_NAME).contains(&interface.len())
            && interface.bytes().all(|c| c.is_ascii_alphanumeric() || b"_=+.-".contains(&c))
    })
}

/// A phone has no use for the comments, and a smaller code is easier to scan.
fn qr_code(config: &str) -> Result<String> {
    let settings: Vec<_> = config.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let code =
        QrCode::with_error_correction_level(settings.join("\n"), EcLevel::L).ok().context("too long for a QR code")?;
    let picture = code.render::<Dense1x2>().build();
    Ok(picture.lines().map(|line| format!("{BLACK_ON_WHITE}{line}{PLAIN}\n")).collect())
}
