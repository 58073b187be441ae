//! The parts of containers: collecting them, matching them by name, and decompressing them.

use std::borrow::Cow;
use std::collections::{HashMap, VecDeque};
use std::io::Read;

use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use lzma_rust2::XzReader;

use crate::ClueKind;
use crate::clues::{self, RawClue};
use crate::differ::text;
use crate::differ::{Differ, versions};
use crate::escape::enumeration;
use crate::limits::LimitKind;

/// This is twice what `xz -9` needs, and the limit that zstd's decoder sets itself.
const MAX_WINDOW_KIB: u32 = 128 << 10;

/// A part of a container, as it is stored there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PackedPart<'a> {
    pub bytes: &'a [u8],
    pub encoding: PartEncoding,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PartEncoding {
    Plain,
    Deflate,
    Zlib,
    Gzip,
    Xz,
    Zstd,
    Bzip2,
    /// The part is encrypted, or compressed in a way that we cannot undo.
    Opaque,
}

pub trait NamedPart {
    fn name(&self) -> &[u8];
}

pub struct MatchedParts<'a, T> {
    /// The pairs are in the order of the first container.
    pub both: Vec<[&'a T; 2]>,
    pub alone: [Vec<&'a T>; 2],
    /// The second container has the pairs in this order, if that is a different one.
    pub reordered: Option<Vec<&'a T>>,
}

/// Matches parts by name. If a name is repeated, its n-th part is matched with the n-th.
pub fn match_parts<T: NamedPart>([first, second]: [&[T]; 2]) -> MatchedParts<'_, T> {
    let mut waiting = HashMap::<_, VecDeque<_>>::new();
    for (index, part) in second.iter().enumerate() {
        waiting.entry(part.name()).or_default().push_back(index);
    }
    let (mut both, mut alone, mut taken) = (Vec::new(), [Vec::new(), Vec::new()], Vec::new());
    for part in first {
        match waiting.get_mut(part.name()).and_then(VecDeque::pop_front) {
            Some(index) => {
                both.push([part, &second[index]]);
                taken.push(index);
            }
            None => alone[0].push(part),
        }
    }
    let mut left: Vec<_> = waiting.into_values().flatten().collect();
    left.sort_unstable();
    alone[1] = left.into_iter().map(|index| &second[index]).collect();
    let reordered = (!taken.is_sorted()).then(|| {
        taken.sort_unstable();
        taken.into_iter().map(|index| &second[index]).collect()
    });
    MatchedParts { both, alone, reordered }
}

/// Many parts of a hostile file can share one huge name, so only its start counts.
pub fn truncate_name(name: &[u8]) -> &[u8] {
    &name[..name.len().min(1024)]
}

impl Differ<'_> {
    /// Decompresses both parts, unless either is damaged, opaque or too large.
    pub fn unpack<'p>(&mut self, parts: [PackedPart<'p>; 2]) -> Option<[Cow<'p, [u8]>; 2]> {
        Some([self.unpack_one(parts[0])?, self.unpack_one(parts[1])?])
    }

    fn unpack_one<'p>(
        &mut self,
        PackedPart { bytes, encoding }: PackedPart<'p>,
    ) -> Option<Cow<'p, [u8]>> {
        let decoder: Box<dyn Read> = match encoding {
            PartEncoding::Plain => return Some(bytes.into()),
            PartEncoding::Opaque => return None,
            PartEncoding::Deflate => Box::new(DeflateDecoder::new(bytes)),
            PartEncoding::Zlib => Box::new(ZlibDecoder::new(bytes)),
            PartEncoding::Gzip => Box::new(MultiGzDecoder::new(bytes)),
            PartEncoding::Xz => Box::new(XzReader::new_mem_limit(bytes, true, MAX_WINDOW_KIB)),
            PartEncoding::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).ok()?),
            PartEncoding::Bzip2 => Box::new(MultiBzDecoder::new(bytes)),
        };
        let allowed = self.limits.unpacked_bytes.saturating_sub(self.unpacked_bytes);
        let mut unpacked = Vec::new();
        let outcome = decoder.take(allowed.saturating_add(1)).read_to_end(&mut unpacked);
        self.unpacked_bytes += unpacked.len() as u64;
        if unpacked.len() as u64 > allowed {
            self.hit_limit(LimitKind::UnpackedBytes);
            return None;
        }
        outcome.ok().map(|_| unpacked.into())
    }

    /// Collects all parts of a container, unless one is damaged or a limit is hit.
    pub fn collect_parts<T>(&mut self, parts: impl Iterator<Item = Option<T>>) -> Option<Vec<T>> {
        let mut collected = Vec::new();
        for part in parts {
            if collected.len() == self.limits.members {
                self.hit_limit(LimitKind::Members);
                return None;
            }
            collected.push(part.filter(|_| !self.is_overdue())?);
        }
        Some(collected)
    }

    /// Reports the parts that only one container has, and another order of the rest.
    pub fn report_unmatched<T: NamedPart>(&mut self, parts: &str, pairs: &MatchedParts<T>) {
        let alone = pairs.alone.each_ref().map(|it| Vec::from_iter(it.iter().map(|it| it.name())));
        if alone.iter().any(|names| !names.is_empty()) {
            let clues = clues::find([&alone[0], &alone[1]], self.known);
            let lines = text::replacement([&alone[0], &alone[1]]);
            self.report(&format!("some {parts} are on one side only"), lines, clues);
        }
        if let Some(reordered) = &pairs.reordered {
            let first = pairs.both.iter().map(|[part, _]| part.name());
            let second = reordered.iter().map(|part| part.name());
            let same = first.clone().zip(second.clone()).take_while(|(a, b)| a == b).count();
            let lines = versions([enumeration(first.skip(same)), enumeration(second.skip(same))]);
            let order = RawClue { meaning: ClueKind::Order, values: None };
            self.report(&format!("the order of the {parts} differs"), lines, vec![order]);
        }
    }

    pub fn report_packed(&mut self, parts: [PackedPart; 2]) {
        let what = "the packed bytes differ, and cannot be unpacked";
        self.report_bytes(what, parts.map(|part| part.bytes));
    }
}
