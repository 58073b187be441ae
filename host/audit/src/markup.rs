//! Writes HTML.
//!
//! Invariant: tags and attributes come from constants and numbers, and every other string is
//! escaped. So no text of a build can become markup.

use std::fmt::{Display, Write};

use belljar_diff::escape;

#[derive(Default)]
pub struct HtmlWriter(String);

impl HtmlWriter {
    pub fn raw(&mut self, markup: &'static str) {
        self.0 += markup;
    }

    pub fn text(&mut self, text: impl Display) {
        for (number, line) in text.to_string().split('\n').enumerate() {
            self.raw(if number > 0 { "\n" } else { "" });
            for character in escape(line.as_bytes()).chars() {
                match character {
                    '&' => self.raw("&amp;"),
                    '<' => self.raw("&lt;"),
                    '>' => self.raw("&gt;"),
                    _ => self.0.push(character),
                }
            }
        }
    }

    /// Writes an element. `tag` is all that stands between the angle brackets, as in `p
    /// class=note`.
    pub fn element(&mut self, tag: &'static str, content: impl FnOnce(&mut Self)) {
        _ = write!(self.0, "<{tag}>");
        content(self);
        _ = write!(self.0, "</{}>", tag.split(' ').next().unwrap_or(tag));
    }

    pub fn leaf(&mut self, tag: &'static str, text: impl Display) {
        self.element(tag, |markup| markup.text(text));
    }

    /// Marks a place that [`link`](Self::link) can lead to.
    pub fn anchor(&mut self, number: usize) {
        _ = write!(self.0, "<a id=finding-{number}></a>");
    }

    pub fn link(&mut self, number: usize, text: impl Display) {
        _ = write!(self.0, "<a href=#finding-{number}>");
        self.text(text);
        self.raw("</a>");
    }

    pub fn finish(self) -> String {
        self.0
    }
}
