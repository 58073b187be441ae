//! One comparison under way: where it is, what it has found, and what it may still spend.
//!
//! Each format adds its own methods, in its own module.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::Read;
use std::time::Instant;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::archive::Format;
use crate::clues::{self, Sign};
use crate::escape::{enumeration, excerpt, excerpt_around};
use crate::limits::{DiffLimits, Limit, MAX_LINES};
use crate::pairs::{Named, Pairs};
use crate::remedy::remedy;
use crate::{
    Clue, ClueKind, DiffLine, DiffSide, Difference, Explanation, KnownVariation, PartKind,
    PathSegment, text,
};

pub struct Comparison<'a> {
    pub limits: DiffLimits,
    pub known: &'a [KnownVariation],
    pub deadline: Option<Instant>,
    path: Vec<PathSegment>,
    depth: usize,
    unpacked_bytes: u64,
    differences: Vec<Difference>,
    /// Also counts the differences that there was no room for.
    found: usize,
    reached: BTreeSet<Limit>,
}

/// A part of a container, as it is stored there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed<'a> {
    pub bytes: &'a [u8],
    pub packing: Packing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Plain,
    Deflate,
    Zlib,
    Gzip,
    /// Encrypted, or compressed in some other way.
    Opaque,
}

impl<'a> Comparison<'a> {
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
    pub fn contents(&mut self, contents: [&[u8]; 2]) {
        if contents[0] == contents[1] {
            return;
        }
        let found = self.found;
        let opened = self.containers(contents);
        if self.found > found {
            return;
        }
        match opened {
            Some(remark) => self.bytes(remark, contents),
            None if contents.into_iter().all(text::is_text) => self.text(contents),
            None => self.binary(contents),
        }
    }

    /// If both are containers of one format: what to say should their parts show no difference.
    fn containers(&mut self, contents: [&[u8]; 2]) -> Option<&'static str> {
        let formats = contents.map(Format::of);
        let archive = formats[0].filter(|_| formats[0] == formats[1]);
        if archive.is_none() && !contents.iter().all(|it| it.starts_with(&object::elf::ELFMAG)) {
            return None;
        }
        if self.depth >= self.limits.depth {
            self.reach(Limit::Depth);
            return None;
        }
        self.depth += 1;
        let opened = match archive {
            Some(format) => self.archives(format, contents),
            None => self.elf_files(contents),
        };
        self.depth -= 1;
        Some(match (opened, archive) {
            (Some(()), Some(_)) => "what is in the archives is the same, but is stored differently",
            (Some(()), None) => "the sections are the same, but the headers or the padding differ",
            (None, _) => "the bytes differ, and at least one side cannot be taken apart",
        })
    }

    /// None if either is damaged, opaque or too large.
    pub fn unpack<'p>(&mut self, parts: [Packed<'p>; 2]) -> Option<[Cow<'p, [u8]>; 2]> {
        Some([self.unpack_one(parts[0])?, self.unpack_one(parts[1])?])
    }

    fn unpack_one<'p>(&mut self, Packed { bytes, packing }: Packed<'p>) -> Option<Cow<'p, [u8]>> {
        let decoder: Box<dyn Read> = match packing {
            Packing::Plain => return Some(bytes.into()),
            Packing::Opaque => return None,
            Packing::Deflate => Box::new(DeflateDecoder::new(bytes)),
            Packing::Zlib => Box::new(ZlibDecoder::new(bytes)),
            Packing::Gzip => Box::new(MultiGzDecoder::new(bytes)),
        };
        let allowed = self.limits.unpacked_bytes.saturating_sub(self.unpacked_bytes);
        let mut unpacked = Vec::new();
        let outcome = decoder.take(allowed.saturating_add(1)).read_to_end(&mut unpacked);
        self.unpacked_bytes += unpacked.len() as u64;
        if unpacked.len() as u64 > allowed {
            self.reach(Limit::UnpackedBytes);
            return None;
        }
        outcome.ok().map(|_| unpacked.into())
    }

    /// All the parts of a container, unless one is damaged or a limit is in the way.
    pub fn gather<T>(&mut self, parts: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
        let mut gathered = Vec::new();
        for part in parts {
            if gathered.len() == self.limits.members {
                self.reach(Limit::Members);
                return None;
            }
            gathered.push(part.filter(|_| !self.is_late())?);
        }
        Some(gathered)
    }

    /// Reports the parts that only one container has, and another order of the rest.
    pub fn unmatched<T: Named>(&mut self, parts: &str, pairs: &Pairs<T>) {
        let alone = pairs.alone.each_ref().map(|it| it.iter().map(|it| it.name()).collect());
        let alone: [Vec<_>; 2] = alone;
        if alone.iter().any(|names| !names.is_empty()) {
            let signs = clues::find([&alone[0], &alone[1]], self.known);
            let lines = text::replacement([&alone[0], &alone[1]]);
            self.add(&format!("some {parts} are on one side only"), lines, signs);
        }
        if let Some(reordered) = &pairs.reordered {
            let first = pairs.both.iter().map(|[part, _]| part.name());
            let second = reordered.iter().map(|part| part.name());
            let same = first.clone().zip(second.clone()).take_while(|(a, b)| a == b).count();
            let lines = versions([enumeration(first.skip(same)), enumeration(second.skip(same))]);
            let order = Sign { meaning: ClueKind::Order, values: None };
            self.add(&format!("the order of the {parts} differs"), lines, vec![order]);
        }
    }

    /// Reports two short values. Without a `meaning` they are searched for clues.
    pub fn values(&mut self, what: &str, values: [&[u8]; 2], meaning: Option<ClueKind>) {
        let signs = match meaning {
            Some(meaning) => vec![Sign { meaning, values: Some(values.map(excerpt)) }],
            None => clues::find([&[values[0]], &[values[1]]], self.known),
        };
        let position = text::common_prefix(values);
        self.add(what, versions(values.map(|value| excerpt_around(value, position))), signs);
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

    pub fn path(&self) -> &[PathSegment] {
        &self.path
    }

    pub fn add(&mut self, what: &str, mut lines: Vec<DiffLine>, signs: Vec<Sign>) {
        self.found += 1;
        if self.differences.len() >= self.limits.differences.max(1) {
            return self.reach(Limit::Differences);
        }
        if lines.len() > MAX_LINES {
            lines.truncate(MAX_LINES);
            lines.push(note("... and more"));
        }
        let clue = |Sign { meaning, values }| {
            let remedy = remedy(meaning, &self.path).to_owned();
            Clue { meaning, values, remedy }
        };
        let clues = signs.into_iter().map(clue).collect();
        let (path, what) = (self.path.clone(), what.to_owned());
        self.differences.push(Difference { path, what, lines, clues, consequence: false });
    }

    /// Lets `change` amend the differences that `work` finds.
    pub fn amending(&mut self, work: impl FnOnce(&mut Self), change: impl FnMut(&mut Difference)) {
        let before = self.differences.len();
        work(self);
        self.differences[before..].iter_mut().for_each(change);
    }

    pub fn found(&self) -> usize {
        self.found
    }

    /// Whether to stop looking. Never before it is known that the artifacts differ.
    pub fn has_enough(&mut self) -> bool {
        self.found > 0 && (self.reached.contains(&Limit::Differences) || self.is_late())
    }

    pub fn is_late(&mut self) -> bool {
        let late = self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        self.reached.extend(late.then_some(Limit::Time));
        late
    }

    pub fn reach(&mut self, limit: Limit) {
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
