//! Turns the bytes of a file into the text that ranges refer to.

/// Decoded text: UTF-8, without a byte-order mark, each line ending in `\n` or `\r\n`.
///
/// Decoding never fails, so that any file can be shown in an error. What could not be
/// decoded becomes U+FFFD; the parser accepts that in a comment and nowhere else.
#[derive(Clone, Debug, Default)]
pub struct SourceText {
    text: String,
    had_errors: bool,
}

/// A place as an editor shows it: both count from 1, and the column counts characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineColumn {
    pub line: usize,
    pub column: usize,
}

impl SourceText {
    /// Reads UTF-8, or the encoding that a byte-order mark names.
    pub fn decode(bytes: &[u8]) -> Self {
        let (text, _, had_errors) = encoding_rs::UTF_8.decode(bytes);
        if !text.contains('\r') {
            return Self { text: text.into_owned(), had_errors };
        }
        // A lone `\r` becomes `\n`, which keeps every offset. No JSON string has a raw `\r`.
        let runs: Vec<_> = text.split("\r\n").map(|run| run.replace('\r', "\n")).collect();
        Self { text: runs.join("\r\n"), had_errors }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn position(&self, offset: u32) -> LineColumn {
        let before = &self.text[..self.text.floor_char_boundary(offset as usize)];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        LineColumn {
            line: before.bytes().filter(|byte| *byte == b'\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
        }
    }

    /// Finds the first character in `range` that stands for bytes that could not be decoded.
    pub fn find_undecodable(&self, range: std::ops::Range<usize>) -> Option<usize> {
        if !self.had_errors {
            return None;
        }
        Some(range.start + self.text[range].find(char::REPLACEMENT_CHARACTER)?)
    }
}
