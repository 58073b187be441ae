//! Draws a diagnostic. Each label shows one line, so the height is known beforehand.

use std::fmt;
use std::iter::{once, repeat};
use std::ops::Range;

use annotate_snippets::{Annotation, AnnotationKind, Group, Level, Renderer, Snippet};
use belljar_json::LineColumn;

use crate::{Diagnostic, Place};

/// A line is shown for this many bytes from the start of a label.
const AFTER: usize = 120;
/// The renderer gets only this many bytes before a label, because it is slow on very long lines.
const BEFORE: usize = 1000;

impl Diagnostic {
    /// Draws the message, and below it the snippets, the notes and the help.
    pub fn render(&self, colour: bool) -> String {
        let Self { message, labels, notes, help, output } = self;
        let excerpts: Vec<_> =
            labels.iter().map(|(place, label)| Excerpt::new(place, label)).collect();
        let kinds = once(AnnotationKind::Primary).chain(repeat(AnnotationKind::Context));
        let group = Group::with_title(Level::ERROR.no_name().secondary_title(printable(message)))
            .elements(excerpts.iter().zip(kinds).map(|(excerpt, kind)| excerpt.snippet(kind)))
            .elements(notes.iter().map(|note| Level::NOTE.message(printable(note))))
            .elements(help.iter().map(|help| Level::HELP.message(printable(help))));
        let renderer = if colour { Renderer::styled() } else { Renderer::plain() };
        let drawn =
            excerpts.iter().fold(renderer.render(&[group]), |drawn, it| it.mend_column(drawn));
        // Of the control characters in a quoted line, the renderer replaces only those of ASCII.
        let drawn = drawn.replace(|c: char| c.is_control() && !c.is_ascii(), "\u{fffd}");
        output.iter().fold(drawn, |drawn, output| format!("{drawn}\n{output}"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(false))
    }
}

impl std::error::Error for Diagnostic {}

/// The part of a line around a label.
struct Excerpt<'a> {
    name: &'a str,
    position: LineColumn,
    text: &'a str,
    marked: Range<usize>,
    label: &'a str,
}

impl<'a> Excerpt<'a> {
    fn new(Place { source, span }: &'a Place, label: &'a str) -> Self {
        let text = source.text.as_str();
        let start = text.floor_char_boundary(span.start as usize);
        let before = &text[text.floor_char_boundary(start.saturating_sub(BEFORE))..start];
        let after = &text[start..text.floor_char_boundary(start + AFTER)];
        let from = start - before.rsplit('\n').next().unwrap_or(before).len();
        let to = start + after.find(['\r', '\n']).unwrap_or(after.len());
        let end = text.floor_char_boundary(span.end as usize).clamp(start, to);
        let (name, position) = (source.name.as_str(), source.text.position(span.start));
        Self { name, position, text: &text[from..to], marked: start - from..end - from, label }
    }

    fn snippet(&self, kind: AnnotationKind) -> Snippet<'a, Annotation<'a>> {
        let label = Some(self.label).filter(|label| !label.is_empty());
        Snippet::source(self.text)
            .path(self.name)
            .line_start(self.position.line)
            .annotation(kind.span(self.marked.clone()).label(label))
    }

    /// The renderer counts columns from where the line was cut.
    fn mend_column(&self, drawn: String) -> String {
        let place = |column| format!("{}:{}:{column}\n", self.name, self.position.line);
        let counted = self.text[..self.marked.start].chars().count() + 1;
        drawn.replacen(&place(counted), &place(self.position.column), 1)
    }
}

/// Keeps what a user wrote from driving the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{fffd}")
}
