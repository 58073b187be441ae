//! The state of one comparison: where it is, what it has found, and what it may still spend.
//!
//! Each format adds its own methods, in its own module.

mod archive;
mod binary;
mod elf;
mod parts;
mod text;
mod tree;

use std::collections::BTreeSet;
use std::time::Instant;

use self::archive::ContainerFormat;
use crate::clues::{self, RawClue};
use crate::escape::{excerpt, excerpt_around};
use crate::limits::{DiffLimits, LimitKind, MAX_LINES};
use crate::{Clue, ClueKind, DiffLine, DiffSide, Difference, Explanation, KnownVariation};
use crate::{PartKind, PathSegment};

pub struct Differ<'a> {
    pub limits: DiffLimits,
    pub known: &'a [KnownVariation],
    pub deadline: Option<Instant>,
    pub path: Vec<PathSegment>,
    depth: usize,
    pub unpacked_bytes: u64,
    differences: Vec<Difference>,
    /// This count includes the differences that there was no room to list.
    pub found: usize,
    reached: BTreeSet<LimitKind>,
}

impl<'a> Differ<'a> {
    pub fn new(limits: DiffLimits, known: &'a [KnownVariation]) -> Self {
        Self {
            limits,
            known,
            deadline: Instant::now().checked_add(limits.time),
            path: Vec::new(),
            depth: 0,
            unpacked_bytes: 0,
            differences: Vec::new(),
            found: 0,
            reached: BTreeSet::new(),
        }
    }

    pub fn finish(self) -> Explanation {
        let limits_reached = self.reached.iter().map(|it| self.limits.describe(*it)).collect();
        Explanation { differences: self.differences, limits_reached }
    }

    /// Finds at least one difference, unless the contents are equal.
    pub fn compare_contents(&mut self, contents: [&[u8]; 2]) {
        if contents[0] == contents[1] {
            return;
        }
        let found = self.found;
        let opened = self.compare_containers(contents);
        if self.found > found {
            return;
        }
        match opened {
            Some(remark) => self.report_bytes(remark, contents),
            None if contents.into_iter().all(text::is_text) => self.compare_text(contents),
            None => self.compare_binary(contents),
        }
    }

    /// Compares the parts of two containers, and returns what to report if no part differs. Returns
    /// `None` if the contents are not containers of one format, or are nested too deeply.
    fn compare_containers(&mut self, contents: [&[u8]; 2]) -> Option<&'static str> {
        let formats = contents.map(ContainerFormat::of);
        let archive = formats[0].filter(|_| formats[0] == formats[1]);
        if archive.is_none() && !contents.iter().all(|it| it.starts_with(&object::elf::ELFMAG)) {
            return None;
        }
        if self.depth >= self.limits.depth {
            self.hit_limit(LimitKind::Depth);
            return None;
        }
        self.depth += 1;
        let opened = match archive {
            Some(format) => self.compare_archives(format, contents),
            None => self.compare_elf(contents),
        };
        self.depth -= 1;
        Some(match (opened, archive) {
            (Some(()), Some(_)) => "what is in the archives is the same, but is stored differently",
            (Some(()), None) => "the sections are the same, but the headers or the padding differ",
            (None, _) => "the bytes differ, and at least one side cannot be taken apart",
        })
    }

    /// Reports two short values. Without a `meaning` they are searched for clues.
    pub fn report_values(&mut self, what: &str, values: [&[u8]; 2], meaning: Option<ClueKind>) {
        let clues = match meaning {
            Some(meaning) => vec![RawClue { meaning, values: Some(values.map(excerpt)) }],
            None => clues::find([&[values[0]], &[values[1]]], self.known),
        };
        let position = text::common_prefix(values);
        self.report(what, versions(values.map(|value| excerpt_around(value, position))), clues);
    }

    pub fn inside<T>(
        &mut self,
        into: PartKind,
        name: &[u8],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.path.push(PathSegment { into, name: excerpt(name) });
        let outcome = work(self);
        self.path.pop();
        outcome
    }

    pub fn report(&mut self, what: &str, mut lines: Vec<DiffLine>, clues: Vec<RawClue>) {
        self.found += 1;
        if self.differences.len() >= self.limits.differences.max(1) {
            return self.hit_limit(LimitKind::Differences);
        }
        if lines.len() > MAX_LINES {
            lines.truncate(MAX_LINES);
            lines.push(note("... and more"));
        }
        let clue = |RawClue { meaning, values }| {
            let remedy = clues::remedy(meaning, &self.path).to_owned();
            Clue { meaning, values, remedy }
        };
        let clues = clues.into_iter().map(clue).collect();
        let (path, what) = (self.path.clone(), what.to_owned());
        self.differences.push(Difference { path, what, lines, clues, consequence: false });
    }

    /// Lets `change` amend the differences that `work` finds.
    pub fn amend_found(
        &mut self,
        work: impl FnOnce(&mut Self),
        change: impl FnMut(&mut Difference),
    ) {
        let before = self.differences.len();
        work(self);
        self.differences[before..].iter_mut().for_each(change);
    }

    /// Whether a limit ends the search. None does before the first difference is found.
    pub fn should_stop(&mut self) -> bool {
        self.found > 0 && (self.reached.contains(&LimitKind::Differences) || self.is_overdue())
    }

    pub fn is_overdue(&mut self) -> bool {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            self.hit_limit(LimitKind::Time);
        }
        self.reached.contains(&LimitKind::Time)
    }

    pub fn hit_limit(&mut self, limit: LimitKind) {
        self.reached.insert(limit);
    }
}

pub fn versions([first, second]: [impl Into<String>; 2]) -> Vec<DiffLine> {
    vec![
        DiffLine { side: DiffSide::First, text: first.into() },
        DiffLine { side: DiffSide::Second, text: second.into() },
    ]
}

pub fn note(text: impl Into<String>) -> DiffLine {
    DiffLine { side: DiffSide::Note, text: text.into() }
}
