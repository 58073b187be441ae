//! Turns bytes from an artifact into text that is safe to show.

use crate::limits::MAX_WIDTH;

/// Escapes each byte that is not UTF-8, and each character that would steer a terminal, reverse the
/// direction of text, or be invisible.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || is_invisible(character) {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

fn is_invisible(character: char) -> bool {
    matches!(character,
        '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Escapes as much of the start of `bytes` as fits a line.
pub fn excerpt(bytes: &[u8]) -> String {
    excerpt_around(bytes, 0)
}

/// Escapes as much of `bytes` as fits a line, with the byte at `position` in it.
pub fn excerpt_around(bytes: &[u8], position: usize) -> String {
    // A character has at most three bytes after its first.
    let whole = |at: usize| {
        let starts = |at: &usize| bytes.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
        (at.saturating_sub(3)..=at).rev().find(starts).unwrap_or(at)
    };
    let latest = bytes.len().saturating_sub(MAX_WIDTH);
    let start = position.saturating_sub(MAX_WIDTH / 3).min(latest);
    let (start, end) = (whole(start), whole(bytes.len().min(start + MAX_WIDTH)));
    let dots = |cut| if cut { "..." } else { "" };
    format!("{}{}{}", dots(start > 0), escape(&bytes[start..end]), dots(end < bytes.len()))
}

/// Lists and escapes as many of the names as fit a line.
pub fn enumeration<'a>(names: impl Iterator<Item = &'a [u8]>) -> String {
    excerpt(&names.take(MAX_WIDTH).collect::<Vec<_>>().join(&b", "[..]))
}

/// Writes seconds since 1970 as a date, or as a number if they are past the calendar's end.
pub fn date(seconds: u64) -> String {
    let time = i64::try_from(seconds).ok().and_then(|it| jiff::Timestamp::from_second(it).ok());
    time.map_or_else(|| seconds.to_string(), |time| time.to_string())
}
