//! A graph as a picture of two columns.

use std::fmt;

use super::{Card, Graph, LEGEND, escape};

const MARGIN: usize = 24;
const PADDING: usize = 10;
const LINE: usize = 17;
const BETWEEN_CARDS: usize = 12;
const BETWEEN_COLUMNS: usize = 220;
/// A little more than a character of a 12-pixel monospace font takes.
const CHARACTER: f64 = 7.4;
const MAX_LINE_LENGTH: usize = 64;
const MUTED: &str = "#4b5463";

pub struct Svg<'a> {
    graph: &'a Graph,
    left: Column,
    right: Column,
}

struct Column {
    x: usize,
    width: usize,
    tops: Vec<usize>,
    bottom: usize,
}

fn height(card: &Card) -> usize {
    (card.details.len() + 1) * LINE + 2 * PADDING
}

fn text_width(text: &str) -> usize {
    (text.chars().count() as f64 * CHARACTER) as usize
}

fn clipped(text: &str) -> String {
    match text.char_indices().nth(MAX_LINE_LENGTH) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

impl Column {
    /// Stacks the cards in order, each with its middle as near to `wish` as the ones above it allow.
    fn stack(cards: &[Card], x: usize, wish: impl Fn(usize) -> usize) -> Self {
        let lines = cards.iter().flat_map(|card| card.details.iter().chain([&card.title]));
        let width = lines.map(|line| text_width(&clipped(line))).max().unwrap_or(0) + 2 * PADDING;
        let mut column = Self { x, width, tops: Vec::new(), bottom: MARGIN };
        for (index, card) in cards.iter().enumerate() {
            let top = wish(index).saturating_sub(height(card) / 2).max(column.bottom);
            column.tops.push(top);
            column.bottom = top + height(card) + BETWEEN_CARDS;
        }
        column
    }

    fn middle(&self, cards: &[Card], index: usize) -> usize {
        self.tops[index] + height(&cards[index]) / 2
    }
}

impl<'a> Svg<'a> {
    /// Destinations come in the order of their first caller, so a caller beside its own has short arrows.
    pub fn of(graph: &'a Graph) -> Self {
        let mut right = Column::stack(&graph.destinations, 0, |_| 0);
        let left = Column::stack(&graph.callers, MARGIN, |caller| {
            let own = graph.arrows.iter().filter(|arrow| arrow.from == caller);
            let middles: Vec<_> = own.map(|arrow| right.middle(&graph.destinations, arrow.to)).collect();
            middles.iter().sum::<usize>().checked_div(middles.len()).unwrap_or(0)
        });
        right.x = left.x + left.width + BETWEEN_COLUMNS;
        Self { graph, left, right }
    }

    fn arrows(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (self.left.x + self.left.width, self.right.x);
        let (bend, neck) = (start.midpoint(end), end - 8);
        for arrow in &self.graph.arrows {
            let from = self.left.middle(&self.graph.callers, arrow.from);
            let to = self.right.middle(&self.graph.destinations, arrow.to);
            let (_, colour) = self.graph.callers[arrow.from].kind.colours();
            let dashes = if arrow.open { "" } else { r#" stroke-dasharray="4 4" opacity="0.6""# };
            let curve = format!("M{start} {from} C{bend} {from} {bend} {to} {neck} {to}");
            writeln!(f, r#"<path d="{curve}" fill="none" stroke="{colour}" stroke-width="1.5"{dashes}/>"#)?;
            writeln!(f, r#"<path d="M{end} {to} l-9 -4 v8 z" fill="{MUTED}"/>"#)?;
        }
        Ok(())
    }
}

fn draw_cards(f: &mut fmt::Formatter<'_>, cards: &[Card], Column { x, width, tops, .. }: &Column) -> fmt::Result {
    for (card, top) in cards.iter().zip(tops) {
        let ((fill, outline), height) = (card.kind.colours(), height(card));
        let place = format!(r#"x="{x}" y="{top}" width="{width}" height="{height}""#);
        writeln!(f, r#"<rect {place} rx="6" fill="{fill}" stroke="{outline}"/>"#)?;
        for (row, line) in [&card.title].into_iter().chain(&card.details).enumerate() {
            let style = if row == 0 { r#"font-weight="bold""#.into() } else { format!(r#"fill="{MUTED}""#) };
            let (x, y) = (x + PADDING, top + PADDING + (row + 1) * LINE - 4);
            writeln!(f, r#"<text x="{x}" y="{y}" {style}>{}</text>"#, escape(&clipped(line), "&#"))?;
        }
    }
    Ok(())
}

impl fmt::Display for Svg<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = (self.right.x + self.right.width).max(MARGIN + text_width(LEGEND)) + MARGIN;
        let foot = self.left.bottom.max(self.right.bottom) + LINE;
        let height = foot + MARGIN;
        let size = format!(r#"width="{width}" height="{height}" viewBox="0 0 {width} {height}""#);
        writeln!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" font-size="12">"#)?;
        writeln!(f, r#"<title>Who may reach what</title><rect width="100%" height="100%" fill="white"/>"#)?;
        self.arrows(f)?;
        draw_cards(f, &self.graph.callers, &self.left)?;
        draw_cards(f, &self.graph.destinations, &self.right)?;
        writeln!(f, r#"<text x="{MARGIN}" y="{foot}" fill="{MUTED}">{LEGEND}</text></svg>"#)
    }
}
