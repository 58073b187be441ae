//! Compares sequences of pieces: the lines of a text, the strings in a binary, or names.

use std::collections::VecDeque;
use std::ops::Range;

use similar::{Algorithm, DiffOp, DiffTag};

use crate::clues::{self, RawClue};
use crate::differ::{Differ, note};
use crate::escape::{excerpt, excerpt_around};
use crate::limits::{LimitKind, MAX_LINES, MAX_PIECES};
use crate::{DiffLine, DiffSide, KnownVariation};

const CONTEXT: usize = 3;

/// How one sequence becomes another.
pub struct SequenceDiff<'a> {
    /// So many equal pieces come before `pieces`.
    skipped: usize,
    pieces: [Vec<&'a [u8]>; 2],
    steps: Vec<DiffOp>,
}

impl Differ<'_> {
    pub fn compare_text(&mut self, contents: [&[u8]; 2]) {
        let [first, second] = contents.map(|text| text.split_inclusive(|byte| *byte == b'\n'));
        let changes = self.diff_pieces(first, second);
        self.report("the text differs", changes.unified(), changes.clues(self.known));
    }

    pub fn diff_pieces<'p>(
        &mut self,
        first: impl Iterator<Item = &'p [u8]>,
        second: impl Iterator<Item = &'p [u8]>,
    ) -> SequenceDiff<'p> {
        let (mut first, mut second) = (first.peekable(), second.peekable());
        let (mut context, mut skipped) = (VecDeque::new(), 0);
        while let Some(piece) = first.next_if(|piece| second.next_if_eq(piece).is_some()) {
            context.push_back(piece);
            if context.len() > CONTEXT {
                context.pop_front();
                skipped += 1;
            }
        }
        let pieces: [Vec<_>; 2] = [
            context.iter().copied().chain(first.by_ref().take(MAX_PIECES)).collect(),
            context.iter().copied().chain(second.by_ref().take(MAX_PIECES)).collect(),
        ];
        if first.peek().is_some() || second.peek().is_some() {
            self.hit_limit(LimitKind::Pieces);
        }
        let [first, second] = &pieces;
        let steps =
            similar::capture_diff_slices_deadline(Algorithm::Myers, first, second, self.deadline);
        self.is_overdue();
        SequenceDiff { skipped, pieces, steps }
    }
}

impl SequenceDiff<'_> {
    pub fn is_empty(&self) -> bool {
        self.edits().next().is_none()
    }

    pub fn clues(&self, known: &[KnownVariation]) -> Vec<RawClue> {
        let changed = [0, 1].map(|side| {
            self.edits().flat_map(|step| self.sides(step)[side]).copied().collect::<Vec<_>>()
        });
        clues::find([&changed[0], &changed[1]], known)
    }

    /// Lists the pieces that only one side has, without their positions.
    pub fn listing(&self) -> Vec<DiffLine> {
        self.edits().flat_map(|step| replacement(self.sides(step))).take(MAX_LINES + 1).collect()
    }

    /// Makes a unified diff. The pieces must be lines, each with its newline.
    fn unified(&self) -> Vec<DiffLine> {
        let hunks = similar::group_diff_ops(self.steps.clone(), CONTEXT);
        hunks.iter().flat_map(|hunk| self.hunk(hunk)).take(MAX_LINES + 1).collect()
    }

    fn hunk(&self, steps: &[DiffOp]) -> Vec<DiffLine> {
        let span = |range: fn(&DiffOp) -> Range<usize>| {
            let start = self.skipped + steps.first().map_or(0, |step| range(step).start);
            match steps.iter().map(|step| range(step).len()).sum::<usize>() {
                0 => format!("{start},0"),
                1 => format!("{}", start + 1),
                length => format!("{},{length}", start + 1),
            }
        };
        let heading = format!("@@ -{} +{} @@", span(DiffOp::old_range), span(DiffOp::new_range));
        let mut lines = vec![note(heading)];
        for step in steps {
            let sides = self.sides(step);
            if step.tag() == DiffTag::Equal {
                let line =
                    |it: &&[u8]| DiffLine { side: DiffSide::Both, text: excerpt(unterminated(it)) };
                lines.extend(sides[0].iter().map(line));
                continue;
            }
            for (index, side) in [DiffSide::First, DiffSide::Second].into_iter().enumerate() {
                lines.extend(one_side(side, sides[index], sides[1 - index], unterminated));
                if sides[index].last().is_some_and(|line| !line.ends_with(b"\n")) {
                    lines.push(note("\\ No newline at end of file"));
                }
            }
        }
        lines
    }

    fn edits(&self) -> impl Iterator<Item = &DiffOp> {
        self.steps.iter().filter(|step| step.tag() != DiffTag::Equal)
    }

    fn sides(&self, step: &DiffOp) -> [&[&[u8]]; 2] {
        [&self.pieces[0][step.old_range()], &self.pieces[1][step.new_range()]]
    }
}

/// Lists the pieces of the first side, and then those that replace them in the second.
pub fn replacement([first, second]: [&[&[u8]]; 2]) -> Vec<DiffLine> {
    let mut lines = one_side(DiffSide::First, first, second, |piece| piece);
    lines.extend(one_side(DiffSide::Second, second, first, |piece| piece));
    lines
}

/// A long piece is cut to where it departs from its counterpart. Room is left for the other side.
fn one_side(
    side: DiffSide,
    own: &[&[u8]],
    other: &[&[u8]],
    trim: fn(&[u8]) -> &[u8],
) -> Vec<DiffLine> {
    let shown = own.len().min(MAX_LINES / 3);
    let line = |index: usize| {
        let position = other.get(index).map_or(0, |other| common_prefix([own[index], other]));
        DiffLine { side, text: excerpt_around(trim(own[index]), position) }
    };
    let rest = (shown < own.len()).then(|| note(format!("... and {} more", own.len() - shown)));
    (0..shown).map(line).chain(rest).collect()
}

fn unterminated(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").unwrap_or(line)
}

pub fn common_prefix([first, second]: [&[u8]; 2]) -> usize {
    first.iter().zip(second).take_while(|(first, second)| first == second).count()
}

/// Whether `content` is UTF-8, or mostly ASCII as the older encodings are.
pub fn is_text(content: &[u8]) -> bool {
    let is_plain = |byte: &&u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let is_mostly_plain = || content.iter().filter(is_plain).count() * 5 > content.len() * 4;
    !content.contains(&0) && (str::from_utf8(content).is_ok() || is_mostly_plain())
}
