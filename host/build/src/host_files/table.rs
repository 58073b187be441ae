//! Holds all the sets of facts of one build, with each fact once.
//!
//! The thousand compiles of a project rest on a million facts, but on only a few thousand different
//! ones. Checked from a table, they cost one look at each path, and no query of the index.

use std::sync::Arc;

use belljar_base::parallel;
use indexmap::{IndexMap, IndexSet};
use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};

use super::digests::{HostDigests, StampedDigest};
use super::set::FactChunk;
use super::{HostFact, HostFacts, Sha256};

/// A thread takes this many facts at a time.
const FACTS_PER_SHARE: usize = 256;

/// A set or a chunk has its id, and the positions of its chunks or facts.
type Row = (Sha256, Vec<u32>);

#[derive(Default, Serialize, Deserialize)]
pub struct FactTable {
    facts: Vec<HostFact>,
    chunks: Vec<Row>,
    sets: Vec<Row>,
    digests: Vec<StampedDigest>,
}

impl FactTable {
    /// Returns the id of each set, with the set if each of its facts `holds`.
    pub(super) fn check(
        self,
        digests: &HostDigests,
        jobs: usize,
        holds: impl Fn(&HostFact) -> bool + Sync,
    ) -> Vec<(Sha256, Option<Arc<HostFacts>>)> {
        digests.add_stamped(self.digests);
        let shares = self.facts.chunks(FACTS_PER_SHARE);
        let verdicts =
            parallel::map(jobs, shares, |share| Vec::from_iter(share.iter().map(&holds)));
        let facts = self.facts.into_iter().zip(verdicts.into_iter().flatten());
        let facts: Vec<_> = facts.map(|(fact, holds)| holds.then(|| Arc::new(fact))).collect();
        let chunk =
            |(id, parts): Row| Some(Arc::new(FactChunk { id, facts: all(&facts, &parts)? }));
        let chunks: Vec<_> = self.chunks.into_iter().map(chunk).collect();
        let set = |parts: &[u32]| Some(Arc::new(HostFacts::of_chunks(all(&chunks, parts)?)));
        self.sets.into_iter().map(|(id, parts)| (id, set(&parts))).collect()
    }
}

/// Returns the items at these positions, if none is missing.
fn all<T: Clone>(items: &[Option<T>], positions: &[u32]) -> Option<Vec<T>> {
    let mut found = Vec::with_capacity(positions.len());
    for position in positions {
        found.push(items.get(*position as usize)?.clone()?);
    }
    Some(found)
}

#[derive(Default)]
pub struct FactTableBuilder<'a> {
    facts: IndexSet<&'a HostFact, FxBuildHasher>,
    /// The chunks that came from a table share their facts, which spares hashing those.
    by_address: FxHashMap<*const HostFact, u32>,
    chunks: IndexMap<Sha256, Vec<u32>, FxBuildHasher>,
    sets: IndexMap<Sha256, Vec<u32>, FxBuildHasher>,
}

impl<'a> FactTableBuilder<'a> {
    /// Adds a set, and returns its position.
    pub fn add(&mut self, set: &'a HostFacts) -> u32 {
        self.sets.get_index_of(&set.id()).unwrap_or_else(|| {
            let chunks = set.chunks().iter().map(|chunk| self.add_chunk(chunk)).collect();
            self.sets.insert_full(set.id(), chunks).0
        }) as u32
    }

    fn add_chunk(&mut self, chunk: &'a FactChunk) -> u32 {
        self.chunks.get_index_of(&chunk.id).unwrap_or_else(|| {
            let position = |fact: &'a Arc<HostFact>| {
                let known = self.by_address.entry(Arc::as_ptr(fact));
                *known.or_insert_with(|| self.facts.insert_full(fact).0 as u32)
            };
            let facts = chunk.facts.iter().map(position).collect();
            self.chunks.insert_full(chunk.id, facts).0
        }) as u32
    }

    pub(super) fn finish(self, digests: &HostDigests) -> FactTable {
        FactTable {
            facts: self.facts.into_iter().cloned().collect(),
            chunks: self.chunks.into_iter().collect(),
            sets: self.sets.into_iter().collect(),
            digests: digests.stamped(),
        }
    }
}
