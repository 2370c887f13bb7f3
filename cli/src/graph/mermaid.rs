//! A graph as a Mermaid flowchart, which GitHub and GitLab draw in Markdown.

use std::fmt;

use super::{Graph, LEGEND, escape};

pub struct Mermaid<'a>(pub &'a Graph);

impl fmt::Display for Mermaid<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "flowchart LR\n  %% {LEGEND}")?;
        for (side, cards) in [("from", &self.0.callers), ("to", &self.0.destinations)] {
            for (index, card) in cards.iter().enumerate() {
                let details: String = card.details.iter().map(|line| format!("<br>{}", escape(line, "#"))).collect();
                let (fill, outline) = card.kind.colours();
                writeln!(f, "  {side}{index}[\"<b>{}</b>{details}\"]", escape(&card.title, "#"))?;
                writeln!(f, "  style {side}{index} fill:{fill},stroke:{outline},color:#000")?;
            }
        }
        for arrow in &self.0.arrows {
            writeln!(f, "  from{} {} to{}", arrow.from, if arrow.open { "-->" } else { "-.->" }, arrow.to)?;
        }
        Ok(())
    }
}
