//! The one place that reads people's files, in whichever Unicode encoding their editor chose.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub const MIB: u64 = 1024 * 1024;

/// The path that stands for standard input.
pub const STANDARD_INPUT: &str = "-";

/// What to do with bytes that are not Unicode, such as those of a legacy code page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Foreign {
    Refuse,
    /// For a format in which only comments can be more than ASCII.
    Replace,
}

/// Returns a file's text with plain newlines, if it has at most `limit` bytes.
pub fn read(path: &Path, limit: u64, foreign: Foreign) -> Result<String> {
    let load = || {
        let source: Box<dyn Read> =
            if path == Path::new(STANDARD_INPUT) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, "it is larger than the limit of {} MiB", limit / MIB);
        decode(&bytes, foreign)
    };
    load().with_context(|| format!("cannot read {}", path.display()))
}

pub fn decode(bytes: &[u8], foreign: Foreign) -> Result<String> {
    // Every format that is read here begins with an ASCII character, so a zero beside it tells UTF-16 without a mark.
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => bail!("it is UTF-32 or not text: save it as UTF-8"),
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed && foreign == Foreign::Refuse {
        let line = text.lines().take_while(|line| !line.contains(char::REPLACEMENT_CHARACTER)).count() + 1;
        bail!("line {line} is not {}: save the file as UTF-8", encoding.name());
    }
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
                assert_eq!(decode(&bytes, Foreign::Refuse).unwrap(), "a: é\nb: 1\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        let error = decode(b"a: 1\r\nb: caf\xe9\r\n", Foreign::Refuse).unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8: save the file as UTF-8");
    }

    #[test]
    fn a_file_over_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "#".repeat(MIB as usize + 1)).unwrap();
        assert!(
            format!("{:#}", read(file.path(), MIB, Foreign::Refuse).unwrap_err())
                .ends_with("larger than the limit of 1 MiB")
        );
    }
}
