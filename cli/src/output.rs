//! How results are printed.

use std::fmt::{self, Display};
use std::io::Write;

use anyhow::Result;
use clap::{Args, ValueEnum};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

impl Format {
    pub fn print(self, out: &mut dyn Write, result: &(impl Serialize + Display)) -> Result<()> {
        match self {
            Self::Text => write!(out, "{result}")?,
            Self::Json => writeln!(out, "{}", serde_json::to_string_pretty(result)?)?,
        }
        Ok(out.flush()?)
    }
}

#[derive(Debug, Args)]
pub struct Output {
    /// How to print the result
    #[arg(short = 'o', long = "output", value_enum, default_value_t, global = true, help_heading = None)]
    pub format: Format,
}

/// Writes rows as aligned columns.
pub fn columns<const N: usize>(f: &mut fmt::Formatter<'_>, indent: &str, rows: &[[String; N]]) -> fmt::Result {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for row in rows {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        writeln!(f, "{indent}{}", line.trim_end())?;
    }
    Ok(())
}

/// Writes rows under a header, or says `empty` if there are none.
pub fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    empty: &str,
) -> fmt::Result {
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    if rows.len() == 1 { writeln!(f, "{empty}") } else { columns(f, "", &rows) }
}

/// A table's cell for a value that may be missing.
pub fn cell(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// `1 rule`, `2 rules`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `No peers in acme.`
pub fn in_scope(words: &str, namespace: Option<&str>) -> String {
    namespace.map_or_else(|| format!("{words}."), |namespace| format!("{words} in {namespace}."))
}
