//! The state of one comparison: where it is, what it has found, and what it may still spend.
//!
//! Each format adds its own methods, in its own module.

mod archive;
mod binary;
mod bytecode;
mod elf;
mod fields;
mod parts;
mod rpm;
mod text;
mod tree;

use std::collections::BTreeSet;
use std::time::Instant;

use self::archive::ArchiveKind;
use crate::clues::{self, RawClue};
use crate::escape::{excerpt, excerpt_around};
use crate::limits::{DiffLimits, LimitKind, MAX_LINES};
use crate::remedies::{Producer, remedy};
use crate::{Clue, ClueKind, DiffLine, DiffSide, Difference, Explanation, KnownVariation};
use crate::{PartKind, PathSegment};

/// A format that can be taken apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FileFormat {
    Archive(ArchiveKind),
    Elf,
    Rpm,
    PythonModule,
    JavaClass,
}

impl FileFormat {
    fn of(content: &[u8]) -> Option<Self> {
        match content {
            [0x7F, b'E', b'L', b'F', ..] => Some(Self::Elf),
            [0xED, 0xAB, 0xEE, 0xDB, ..] => Some(Self::Rpm),
            // Mach-O has this magic too, but a small count in the place of the version.
            [0xCA, 0xFE, 0xBA, 0xBE, _, _, 0, 45..=255, ..] => Some(Self::JavaClass),
            // The version, from that of Python 3.7 on, comes before the flags.
            [_, 0x0D..=0x0F, b'\r', b'\n', ..=3, 0, 0, 0, ..] => Some(Self::PythonModule),
            _ => ArchiveKind::of(content).map(Self::Archive),
        }
    }

    /// Says what is left to differ when no part does.
    fn remainder(self) -> &'static str {
        match self {
            Self::Archive(_) => "what is in the archives is the same, but is stored differently",
            Self::Elf => "the sections are the same, but the headers or the padding differ",
            Self::Rpm => {
                "the tags and the payload are the same, but the signatures or digests differ"
            }
            Self::PythonModule | Self::JavaClass => {
                "the strings are the same, but the rest of the bytecode differs"
            }
        }
    }
}

pub struct Differ<'a> {
    pub limits: DiffLimits,
    pub known: &'a [KnownVariation],
    pub deadline: Option<Instant>,
    pub path: Vec<PathSegment>,
    /// This tool wrote the part that is being compared.
    producer: Option<Producer>,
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
            producer: None,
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
        let [first, second] = contents.map(FileFormat::of);
        let format = first.filter(|_| first == second)?;
        if self.depth >= self.limits.depth {
            self.hit_limit(LimitKind::Depth);
            return None;
        }
        self.depth += 1;
        let opened = match format {
            FileFormat::Archive(format) => self.compare_archives(format, contents),
            FileFormat::Elf => self.compare_elf(contents),
            FileFormat::Rpm => self.written_by(Some(Producer::Rpm), |it| it.compare_rpm(contents)),
            FileFormat::PythonModule => {
                self.written_by(Some(Producer::Python), |it| it.compare_python(contents))
            }
            FileFormat::JavaClass => self.compare_classes(contents),
        };
        self.depth -= 1;
        Some(match opened {
            Some(()) => format.remainder(),
            None => "the bytes differ, and at least one side cannot be taken apart",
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

    /// Gives what `work` finds the remedies of `producer`.
    fn written_by<T>(
        &mut self,
        producer: Option<Producer>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let outer = std::mem::replace(&mut self.producer, producer);
        let outcome = work(self);
        self.producer = outer;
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
            let remedy = remedy(meaning, self.producer).to_owned();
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
