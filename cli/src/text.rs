//! The one place that reads people's files, in whichever Unicode encoding their editor chose.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub const MIB: u64 = 1024 * 1024;

/// The path that stands for standard input.
pub const STANDARD_INPUT: &str = "-";

/// Returns a file's text with plain newlines, if it has at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> Result<String> {
    let load = || {
        let source: Box<dyn Read> =
            if path == Path::new(STANDARD_INPUT) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, "it is larger than the limit of {} MiB", limit / MIB);
        decode(&bytes)
    };
    load().with_context(|| format!("cannot read {}", path.display()))
}

/// Bytes that are not Unicode, such as a legacy code page's in a comment, become U+FFFD, as they do for kubectl.
pub fn decode(bytes: &[u8]) -> Result<String> {
    // Every format that is read here begins with an ASCII character, so a zero beside it tells UTF-16 without a mark.
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => bail!("it is UTF-32 or not text: save it as UTF-8"),
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Files that were joined with `cat` have a mark at the start of each part.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_as_the_clean_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for saved in ["a: é\nb: 1\n", "\u{feff}a: é\r\nb: 1\r\n", "a: é\rb: 1\r", "\u{feff}a: é\n\u{feff}b: 1\n"] {
            for bytes in [saved.as_bytes().to_vec(), utf16(saved, u16::to_le_bytes), utf16(saved, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a: é\nb: 1\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_spoils_only_its_own_characters() {
        assert_eq!(decode(b"# caf\xe9\r\na: 1\r\n").unwrap(), "# caf\u{fffd}\na: 1\n");
    }

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "#".repeat(MIB as usize + 1)).unwrap();
        assert!(format!("{:#}", read(file.path(), MIB).unwrap_err()).ends_with("larger than the limit of 1 MiB"));
    }
}
