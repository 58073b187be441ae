//! Sets of facts, each named by its hash.
//!
//! A compile has a thousand facts, and most are those of the next compile too. So a set is cut
//! into parts at places that the facts themselves decide. Sets that are alike then have most
//! parts in common, and a part is stored, held in memory and checked only once.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Fact, Sha256};

/// The first byte of a stored set or part, and so part of its id.
const FORMAT: u8 = 1;
/// On average.
const FACTS_IN_A_PART: u8 = 16;

/// A sorted set of facts. Many results share one.
#[derive(Debug, PartialEq, Eq)]
pub struct Facts {
    id: Sha256,
    parts: Vec<Arc<Part>>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Part {
    pub id: Sha256,
    pub facts: Vec<Fact>,
}

impl Facts {
    pub(super) fn new(facts: BTreeSet<Fact>) -> Self {
        let ends_a_part = |fact: &Fact| {
            let hash = Sha256::of(fact.question.subject().as_encoded_bytes());
            hash.0[0].is_multiple_of(FACTS_IN_A_PART)
        };
        let facts: Vec<_> = facts.into_iter().collect();
        let part = |facts: &[Fact]| Part { id: Sha256::of(&encode(facts)), facts: facts.into() };
        Self::of_parts(facts.split_inclusive(ends_a_part).map(part).map(Arc::new).collect())
    }

    pub(super) fn of_parts(parts: Vec<Arc<Part>>) -> Self {
        Self { id: Sha256::of(&encode_ids(&parts)), parts }
    }

    /// Of a result that owes nothing to the host, or of which nothing is promised.
    pub fn none() -> Arc<Self> {
        static NONE: LazyLock<Arc<Facts>> = LazyLock::new(|| Arc::new(Facts::of_parts(Vec::new())));
        NONE.clone()
    }

    /// It holds when all of the sets do.
    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Arc<Self>>) -> Arc<Self> {
        let sets = distinct(sets.into_iter().filter(|set| !set.is_empty()), |set| set.id);
        if let [only] = sets[..] {
            return only.clone();
        }
        let parts = distinct(sets.iter().flat_map(|set| &set.parts), |part| part.id);
        let facts: BTreeSet<_> = parts.iter().flat_map(|part| &part.facts).collect();
        Arc::new(Self::new(facts.into_iter().cloned().collect()))
    }

    /// The same for the same facts, on any machine.
    pub fn id(&self) -> Sha256 {
        self.id
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &Fact> {
        self.parts.iter().flat_map(|part| &part.facts)
    }

    pub(super) fn parts(&self) -> &[Arc<Part>] {
        &self.parts
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        encode_ids(&self.parts)
    }

    /// Gives the ids of the parts.
    pub(super) fn decode(bytes: &[u8]) -> Option<Vec<Sha256>> {
        decode(bytes)
    }
}

impl Part {
    pub fn encode(&self) -> Vec<u8> {
        encode(&self.facts)
    }

    pub fn decode(id: Sha256, bytes: &[u8]) -> Option<Self> {
        Some(Self { id, facts: decode(bytes)? })
    }
}

fn distinct<T>(items: impl Iterator<Item = T>, id: impl Fn(&T) -> Sha256) -> Vec<T> {
    let mut seen = rustc_hash::FxHashSet::default();
    items.filter(|item| seen.insert(id(item))).collect()
}

fn encode_ids(parts: &[Arc<Part>]) -> Vec<u8> {
    encode(&parts.iter().map(|part| part.id).collect::<Vec<_>>())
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
    use crate::host_files::{Answer, Question};

    fn missing(numbers: impl IntoIterator<Item = u32>) -> Arc<Facts> {
        let question = |number| Question::Status(format!("/usr/include/{number}.h").into());
        let fact = |number| Fact { question: question(number), answer: Answer::Missing };
        Arc::new(Facts::new(numbers.into_iter().map(fact).collect()))
    }

    #[test]
    fn sets_that_differ_in_one_fact_differ_in_at_most_two_parts() {
        let all = missing(0..300);
        assert!(all.parts.len() > 10);
        for left_out in (0..300).step_by(7) {
            let other = missing((0..300).filter(|number| *number != left_out));
            assert_ne!(all.id, other.id);
            assert!(all.parts.iter().filter(|part| !other.parts.contains(part)).count() <= 2);
        }
    }

    #[test]
    fn a_union_is_the_set_of_all_its_facts() {
        let sets = [missing(100..200), Facts::none(), missing(0..150), missing(100..200)];
        assert_eq!(Facts::union(&sets), missing(0..200));
        assert_eq!(Facts::union([]), Facts::none());
    }
}
