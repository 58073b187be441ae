//! Formats text for people to read or to paste.

use std::borrow::Cow;

/// Quotes `word` for a shell, if it needs that.
pub fn quoted(word: &str) -> Cow<'_, str> {
    if !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "/._-+@,:=%".contains(c)) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

pub fn command_line(words: &[String]) -> String {
    words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ")
}

/// Escapes every control character, so that the text stays on one line and cannot command a
/// terminal.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Escapes every control character but those for lines, tabs and colours.
pub fn harmless(text: &str) -> String {
    let is_colour = |rest: &str| {
        let parameters = rest
            .strip_prefix("\x1b[")
            .map(|it| it.trim_start_matches(|c| matches!(c, '0'..='9' | ';')));
        // Compilers follow each colour with a K, which paints the rest of the line.
        parameters.is_some_and(|rest| rest.starts_with(['m', 'K']))
    };
    let mut shown = String::with_capacity(text.len());
    for (at, c) in text.char_indices() {
        if !c.is_control() || matches!(c, '\n' | '\r' | '\t') || is_colour(&text[at..]) {
            shown.push(c);
        } else {
            shown.extend(c.escape_default());
        }
    }
    shown
}

/// Cuts `text` down to at most `length` characters, and marks the cut with `...`.
pub fn shortened(text: &str, length: usize) -> Cow<'_, str> {
    if text.chars().nth(length).is_none() {
        return text.into();
    }
    text.chars().take(length.saturating_sub(3)).chain("...".chars()).collect()
}

/// Returns the number and the noun, which takes an `s` unless the number is one.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
