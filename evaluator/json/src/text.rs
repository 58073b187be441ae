//! From the bytes of a file to the text that spans refer to.

use crate::TextRange;

/// Decoded text: UTF-8, without a byte-order mark, each line ending in `\n` or `\r\n`.
///
/// Decoding never fails, so that any file can be shown in an error. What could not be
/// decoded becomes U+FFFD; the parser accepts that in a comment and nowhere else.
#[derive(Clone, Debug, Default)]
pub struct SourceText {
    text: String,
    /// Where those replacements are, in order.
    undecodable: Vec<u32>,
}

/// A place as an editor shows it: both count from 1, and the column counts characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineColumn {
    pub line: usize,
    pub column: usize,
}

impl SourceText {
    pub fn decode(bytes: &[u8]) -> Self {
        let mut decoded = Self::default();
        // JSON starts with an ASCII character, so a NUL beside it gives UTF-16 away.
        match bytes {
            [0xFF, 0xFE, rest @ ..] => decoded.push_utf16(rest, u16::from_le_bytes),
            [0xFE, 0xFF, rest @ ..] => decoded.push_utf16(rest, u16::from_be_bytes),
            [1..=0x7F, 0, ..] => decoded.push_utf16(bytes, u16::from_le_bytes),
            [0, 1..=0x7F, ..] => decoded.push_utf16(bytes, u16::from_be_bytes),
            [0xEF, 0xBB, 0xBF, rest @ ..] | rest => decoded.push_utf8(rest),
        }
        decoded.replace_lone_carriage_returns();
        decoded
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

    /// The offset of the first undecodable character within `span`.
    pub(crate) fn undecodable_within(&self, span: TextRange) -> Option<u32> {
        let first = self.undecodable.partition_point(|at| *at < span.start);
        self.undecodable.get(first).copied().filter(|at| *at < span.end)
    }

    fn push_utf8(&mut self, bytes: &[u8]) {
        if let Ok(text) = std::str::from_utf8(bytes) {
            return self.text.push_str(text);
        }
        for chunk in bytes.utf8_chunks() {
            self.text.push_str(chunk.valid());
            if !chunk.invalid().is_empty() {
                self.push_replacement();
            }
        }
    }

    fn push_utf16(&mut self, bytes: &[u8], unit: fn([u8; 2]) -> u16) {
        let (pairs, odd_byte) = bytes.as_chunks();
        for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
            match character {
                Ok(character) => self.text.push(character),
                Err(_) => self.push_replacement(),
            }
        }
        if !odd_byte.is_empty() {
            self.push_replacement();
        }
    }

    fn push_replacement(&mut self) {
        self.undecodable.push(self.text.len() as u32);
        self.text.push(char::REPLACEMENT_CHARACTER);
    }

    /// Keeps every offset, and changes no string: a raw carriage return is not allowed in one.
    fn replace_lone_carriage_returns(&mut self) {
        if self.text.contains('\r') {
            let lines = self.text.split("\r\n").map(|line| line.replace('\r', "\n"));
            self.text = lines.collect::<Vec<_>>().join("\r\n");
        }
    }
}
