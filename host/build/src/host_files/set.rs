//! Holds sets of facts, each named by its hash.
//!
//! A compile has a thousand facts, and most are those of the next compile too. So a set is cut into
//! chunks at places that the facts themselves decide. Sets that are alike then have most chunks in
//! common, and a chunk is stored, held in memory and checked only once.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use belljar_executor::ViewAccess;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{HostFact, HostQuery, HostState, Sha256};

/// This is the first byte of a stored set or chunk, and so part of its id.
const FORMAT: u8 = 1;
/// A chunk has this many facts on average.
const FACTS_PER_CHUNK: u8 = 16;

/// This is a sorted set of facts. Many results share one.
#[derive(Debug, PartialEq, Eq)]
pub struct HostFacts {
    id: Sha256,
    chunks: Vec<Arc<FactChunk>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct FactChunk {
    pub id: Sha256,
    pub facts: Vec<Arc<HostFact>>,
}

impl HostFacts {
    pub(super) fn new(facts: BTreeSet<HostFact>) -> Self {
        let ends_a_chunk = |fact: &Arc<HostFact>| {
            let hash = Sha256::of(fact.question.subject().as_encoded_bytes());
            hash.0[0].is_multiple_of(FACTS_PER_CHUNK)
        };
        let facts: Vec<_> = facts.into_iter().map(Arc::new).collect();
        let chunk = |facts: &[Arc<HostFact>]| FactChunk {
            id: Sha256::of(&encode_facts(facts)),
            facts: facts.into(),
        };
        Self::of_chunks(facts.split_inclusive(ends_a_chunk).map(chunk).map(Arc::new).collect())
    }

    pub(super) fn of_chunks(chunks: Vec<Arc<FactChunk>>) -> Self {
        Self { id: Sha256::of(&encode_ids(&chunks)), chunks }
    }

    /// Returns the empty set, for a result that owes nothing to the host, or of which nothing is
    /// promised.
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<HostFacts>> =
            LazyLock::new(|| Arc::new(HostFacts::of_chunks(Vec::new())));
        NONE.clone()
    }

    /// Returns the set that holds when all of `sets` do.
    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Arc<Self>>) -> Arc<Self> {
        let sets = distinct(sets.into_iter().filter(|set| !set.is_empty()), |set| set.id);
        if let [only] = sets[..] {
            return only.clone();
        }
        let chunks = distinct(sets.iter().flat_map(|set| &set.chunks), |chunk| chunk.id);
        let facts: BTreeSet<_> = chunks.iter().flat_map(|chunk| &chunk.facts).collect();
        Arc::new(Self::new(facts.into_iter().map(|fact| (**fact).clone()).collect()))
    }

    /// Returns the set that has the chunks of these `parts`, in their order.
    pub(crate) fn concat(parts: &[Arc<Self>]) -> Self {
        Self::of_chunks(parts.iter().flat_map(|part| part.chunks.iter().cloned()).collect())
    }

    /// Returns these facts and a [mark](HostQuery::is_mark), without hashing them again.
    pub(crate) fn with_mark(&self, question: HostQuery) -> Arc<Self> {
        let mark = Self::new([HostFact { question, answer: HostState::Accepted }].into());
        Arc::new(Self::of_chunks([&self.chunks[..], &mark.chunks].concat()))
    }

    /// Lists the marks of one action's result.
    pub(crate) fn marks(&self) -> impl Iterator<Item = &HostQuery> {
        let facts = self.chunks.iter().rev().flat_map(|chunk| &chunk.facts);
        facts.map(|fact| &fact.question).take_while(|question| question.is_mark())
    }

    /// Names the remote cache that one action's result has come from, if it has.
    pub fn remote_cache(&self) -> Option<String> {
        let origin = self.marks().find(|mark| matches!(mark, HostQuery::RemoteCache(_)))?;
        Some(origin.subject().to_string_lossy().into())
    }

    /// Returns the facts of one action's result as they were when it ran.
    pub(crate) fn without_marks(&self) -> Arc<Self> {
        Arc::new(Self::of_chunks(self.chunks[..self.chunks.len() - self.marks().count()].into()))
    }

    /// Lists the queries of each chunk.
    pub(crate) fn questions(&self) -> impl Iterator<Item = Vec<&HostQuery>> {
        self.chunks.iter().map(|chunk| chunk.facts.iter().map(|fact| &fact.question).collect())
    }

    /// Returns the id, which is the same for the same facts on any machine.
    pub fn id(&self) -> Sha256 {
        self.id
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &HostFact> {
        self.chunks.iter().flat_map(|chunk| &chunk.facts).map(Arc::as_ref)
    }

    /// Lists the paths outside the shown ones that actions looked for in vain.
    pub fn missed_paths(&self) -> impl Iterator<Item = &Path> {
        // These facts are sorted after the many about the host's files.
        let first = HostQuery::View(Default::default(), ViewAccess::Missed);
        let is_before =
            |chunk: &Arc<FactChunk>| chunk.facts.last().is_none_or(|it| it.question < first);
        let chunks = &self.chunks[self.chunks.partition_point(is_before)..];
        chunks.iter().flat_map(|chunk| &chunk.facts).filter_map(|fact| match &fact.question {
            HostQuery::View(path, ViewAccess::Missed) => Some(Path::new(path)),
            _ => None,
        })
    }

    pub(super) fn chunks(&self) -> &[Arc<FactChunk>] {
        &self.chunks
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        encode_ids(&self.chunks)
    }

    /// Returns the ids of the chunks.
    pub(super) fn decode(bytes: &[u8]) -> Option<Vec<Sha256>> {
        decode(bytes)
    }
}

impl FactChunk {
    pub fn encode(&self) -> Vec<u8> {
        encode_facts(&self.facts)
    }

    pub fn decode(id: Sha256, bytes: &[u8]) -> Option<Self> {
        Some(Self { id, facts: decode(bytes)?.into_iter().map(Arc::new).collect() })
    }
}

fn distinct<T>(items: impl Iterator<Item = T>, id: impl Fn(&T) -> Sha256) -> Vec<T> {
    let mut seen = rustc_hash::FxHashSet::default();
    items.filter(|item| seen.insert(id(item))).collect()
}

fn encode_facts(facts: &[Arc<HostFact>]) -> Vec<u8> {
    encode(&facts.iter().map(Arc::as_ref).collect::<Vec<&HostFact>>())
}

fn encode_ids(chunks: &[Arc<FactChunk>]) -> Vec<u8> {
    encode(&chunks.iter().map(|chunk| chunk.id).collect::<Vec<_>>())
}

fn encode(items: &[impl Serialize]) -> Vec<u8> {
    postcard::to_extend(items, vec![FORMAT]).expect("a vector takes all that is written to it")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<Vec<T>> {
    postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn missing(numbers: impl IntoIterator<Item = u32>) -> Arc<HostFacts> {
        let question = |number| HostQuery::Status(format!("/usr/include/{number}.h").into());
        let fact = |number| HostFact { question: question(number), answer: HostState::Missing };
        Arc::new(HostFacts::new(numbers.into_iter().map(fact).collect()))
    }

    #[test]
    fn sets_that_differ_in_one_fact_differ_in_at_most_two_chunks() {
        let all = missing(0..300);
        assert!(all.chunks.len() > 10);
        for left_out in (0..300).step_by(7) {
            let other = missing((0..300).filter(|number| *number != left_out));
            assert_ne!(all.id, other.id);
            assert!(all.chunks.iter().filter(|chunk| !other.chunks.contains(chunk)).count() <= 2);
        }
    }

    #[test]
    fn a_union_is_the_set_of_all_its_facts() {
        let sets = [missing(100..200), HostFacts::none(), missing(0..150), missing(100..200)];
        assert_eq!(HostFacts::union(&sets), missing(0..200));
        assert_eq!(HostFacts::union([]), HostFacts::none());
    }

    /// Stored results name their facts by this id, and it depends on the order of two enums' variants.
    #[test]
    fn the_id_is_pinned() {
        let facts = [
            (HostQuery::Status("a".into()), HostState::Missing),
            (HostQuery::Status("a".into()), HostState::Denied),
            (HostQuery::Status("a".into()), HostState::Link("b".into())),
            (HostQuery::Content("a".into()), HostState::File { mode: 1, size: 2, content: None }),
            (HostQuery::Content("a".into()), HostState::Directory { mode: 1, listing: None }),
            (HostQuery::Content("a".into()), HostState::Special { mode: 1 }),
            (HostQuery::Content("a".into()), HostState::Unreadable(vec![3])),
            (HostQuery::Library("a".into()), HostState::Libraries(Vec::new())),
        ];
        let facts =
            HostFacts::new(facts.map(|(question, answer)| HostFact { question, answer }).into());
        assert_eq!(
            facts.id().to_string(),
            "3b5b05a23abe0c83089491d6ff48afa29e7b7d1103248c00941c6bfdc3e3399e"
        );
    }
}
