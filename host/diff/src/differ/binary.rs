//! Compares data of no known format: by the strings in it, or else byte by byte.

use crate::differ::text::common_prefix;
use crate::differ::{Differ, note};
use crate::limits::MAX_LINES;
use crate::{DiffLine, DiffSide, clues};

const ROW_BYTES: usize = 16;
/// A hex dump gets fewer lines than other output, since nobody reads much of one.
const MAX_ROWS: usize = MAX_LINES / 10;

impl Differ<'_> {
    pub fn compare_binary(&mut self, contents: [&[u8]; 2]) {
        let changes = self.diff_pieces(strings(contents[0]), strings(contents[1]));
        let clues = changes.clues(self.known);
        if changes.is_empty() || clues.is_empty() && is_noise(contents) {
            return self.report_bytes("the bytes differ", contents);
        }
        self.report("the strings differ", changes.listing(), clues);
        // A string of another length moves what follows, so then the rest says nothing.
        let keeps_layout =
            strings(contents[0]).map(<[u8]>::len).eq(strings(contents[1]).map(<[u8]>::len));
        if keeps_layout {
            let rest = contents.map(without_strings);
            if rest[0] != rest[1] {
                self.report_bytes("the bytes between the strings differ too", [&rest[0], &rest[1]]);
            }
        }
    }

    /// Compares data that consists only of zero-terminated strings.
    pub fn compare_string_tables(&mut self, contents: [&[u8]; 2]) {
        let [first, second] =
            contents.map(|table| table.split(|byte| *byte == 0).filter(|it| !it.is_empty()));
        let changes = self.diff_pieces(first, second);
        if changes.is_empty() {
            self.report_bytes("the bytes differ", contents);
        } else {
            self.report("the strings differ", changes.listing(), changes.clues(self.known));
        }
    }

    pub fn report_bytes(&mut self, what: &str, contents: [&[u8]; 2]) {
        let [first, second] = contents.map(<[u8]>::len);
        let sizes = (first != second).then(|| note(format!("{first} bytes against {second}")));
        let start = common_prefix(contents).saturating_sub(ROW_BYTES);
        let near = contents.map(|it| &it[start..it.len().min(start + 4 * ROW_BYTES)]);
        let clues = clues::known_values([&[near[0]], &[near[1]]], self.known);
        self.report(what, sizes.into_iter().chain(rows(contents, 0)).collect(), clues);
    }
}

/// Dumps the first rows that differ in hex. The contents start at `offset` in their files.
pub fn rows(contents: [&[u8]; 2], offset: u64) -> Vec<DiffLine> {
    let row = |side: usize, start: usize| {
        let rest = contents[side].get(start..).unwrap_or_default();
        &rest[..rest.len().min(ROW_BYTES)]
    };
    let starts = (0..contents[0].len().max(contents[1].len())).step_by(ROW_BYTES);
    let mut differing = starts.filter(|start| row(0, *start) != row(1, *start));
    let mut lines = Vec::new();
    for start in differing.by_ref().take(MAX_ROWS) {
        for (index, side) in [DiffSide::First, DiffSide::Second].into_iter().enumerate() {
            let bytes = row(index, start);
            let line = DiffLine { side, text: dump(offset + start as u64, bytes) };
            lines.extend((!bytes.is_empty()).then_some(line));
        }
    }
    lines.extend(differing.next().map(|_| note("... and more")));
    lines
}

fn dump(offset: u64, row: &[u8]) -> String {
    let digits: String = row.iter().map(|byte| format!(" {byte:02x}")).collect();
    let letter = |byte: &u8| if matches!(byte, b' '..=b'~') { char::from(*byte) } else { '.' };
    let letters: String = row.iter().map(letter).collect();
    format!("{offset:08x} {digits:<48}  {letters}")
}

/// Splits the content into runs, each with the string that it starts with, which may be empty. A
/// short string counts only if a zero ends it, since any data has short ones by chance.
fn runs(content: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let is_printable = |byte: &u8| matches!(byte, b' '..=b'~' | b'\t' | b'\n');
    content.split_inclusive(move |byte| !is_printable(byte)).map(move |run| {
        let (text, shortest) = match run.split_last() {
            Some((0, text)) => (text, 4),
            Some((last, text)) if !is_printable(last) => (text, 8),
            _ => (run, 8),
        };
        (run, if text.len() >= shortest { text } else { &[][..] })
    })
}

fn strings(content: &[u8]) -> impl Iterator<Item = &[u8]> {
    runs(content).map(|(_, string)| string).filter(|string| !string.is_empty())
}

fn without_strings(content: &[u8]) -> Vec<u8> {
    let mut rest = Vec::with_capacity(content.len());
    for (run, string) in runs(content) {
        rest.resize(rest.len() + string.len(), 0);
        rest.extend_from_slice(&run[string.len()..]);
    }
    rest
}

/// Whether the stretch that differs has hardly more strings than random data would.
fn is_noise(contents: [&[u8]; 2]) -> bool {
    let ends = contents[0].iter().rev().zip(contents[1].iter().rev());
    let suffix = ends.take_while(|(first, second)| first == second).count();
    let prefix = common_prefix(contents);
    contents.into_iter().all(|content| {
        let end = (content.len() - suffix).max(prefix) + 2 * ROW_BYTES;
        let stretch = &content[prefix.saturating_sub(2 * ROW_BYTES)..end.min(content.len())];
        strings(stretch).map(<[u8]>::len).sum::<usize>() * 20 < stretch.len()
    })
}
