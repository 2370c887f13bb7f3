//! The blocks of code in the manual.

use std::fs;

use anyhow::Result;

use crate::cluster::repository;

#[derive(Debug)]
pub struct Block {
    pub heading: String,
    /// The comment on the line before it, which says how it is to be run.
    pub note: String,
    pub language: String,
    pub text: String,
}

/// `page` is a path within the repository.
pub fn blocks(page: &str) -> Result<Vec<Block>> {
    let page = fs::read_to_string(repository().join(page))?;
    let (mut lines, mut blocks, mut heading, mut previous) = (page.lines(), Vec::new(), "", "");
    while let Some(line) = lines.next() {
        if let Some(language) = line.strip_prefix("```") {
            let note = previous.strip_prefix("<!-- ").and_then(|rest| rest.strip_suffix(" -->")).unwrap_or_default();
            let text = lines.by_ref().take_while(|line| *line != "```").flat_map(|line| [line, "\n"]).collect();
            blocks.push(Block { heading: heading.into(), note: note.into(), language: language.into(), text });
        } else if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        }
        previous = line;
    }
    Ok(blocks)
}
