//! Objects as YAML for Git, with comments for whoever reviews them.

use std::io::Write;

use anyhow::Result;
use serde::Serialize;

/// A comment may quote a file, so nothing in it can begin a new line.
pub fn comment(out: &mut dyn Write, text: &str) -> Result<()> {
    let breaks_line = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    Ok(writeln!(out, "# {}", text.replace(breaks_line, " "))?)
}

pub fn object(out: &mut dyn Write, comments: &[String], object: &impl Serialize) -> Result<()> {
    writeln!(out, "---")?;
    comments.iter().try_for_each(|text| comment(out, text))?;
    Ok(write!(out, "{}", serde_saphyr::to_string(object)?)?)
}
