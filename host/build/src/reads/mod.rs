//! Finds a result by what its action read, so that a change to any other input reruns nothing.
//!
//! The look-up has two phases, as in BuildXL. A *weak key*, which is all of an action but its
//! inputs, leads to the [`ReadSet`]s of its last few runs. A set only asks questions. With the
//! answers that the new inputs give, it makes a *strong key*, under which the action cache may have
//! a result.
//!
//! Invariant: a result is stored under a strong key only with the set and the inputs of its own run.
//! So the list of sets is a mere hint, and a wrong or foreign one can only cost a miss.

mod set;
mod trees;

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use belljar_executor::InputAccesses;
use belljar_graph::{Action, ActionIndex, Graph};
use belljar_store::{Hash, Kind, Object, Record, Store, Table};
use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::cas::Cas;
use crate::staging::StagedContent;

pub use set::ReadSet;
pub use trees::InputTrees;

/// This many sets are kept for one weak key. Each can lead to any number of results.
const MAX_SETS: usize = 8;

/// This says which inputs a cached result has to agree with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPolicy {
    /// Only what the action read of them counts, if a sandbox has recorded that.
    Read,
    /// All of them count, as in justbuild.
    Declared,
}

#[derive(Clone, Copy)]
pub(crate) struct WeakKey(pub [u8; 32]);

/// This is the way to a result by what its action read.
pub(crate) struct ReadKeys {
    pub weak: WeakKey,
    pub encoded_set: Vec<u8>,
    pub strong: [u8; 32],
}

/// This keeps and finds the read sets of the actions of one graph.
pub(crate) struct ReadCache {
    graph: Arc<Graph>,
    store: Arc<Store>,
    trees: InputTrees,
    /// These are the hashes of the definitions that several actions of the graph have.
    repeated: OnceLock<FxHashSet<u64>>,
}

impl ReadCache {
    pub fn new(graph: Arc<Graph>, cas: Cas) -> Self {
        Self {
            graph,
            store: cas.store.clone(),
            trees: InputTrees::new(cas),
            repeated: OnceLock::new(),
        }
    }

    /// Whether only what an action reads should count.
    ///
    /// An unread input is sometimes the point: rules repeat a test, or any other action, by giving
    /// each run another such file. So all inputs count for an action that may fail, and for one that
    /// differs from another of its graph in nothing but its inputs.
    pub fn applies_to(&self, action: &Action) -> bool {
        let find_repeated = || {
            let mut seen = FxHashSet::default();
            let all = (0..self.graph.counts().actions as u32).map(ActionIndex);
            let definitions = all.map(|index| hash_definition(self.graph.action(index)));
            definitions.filter(|definition| !seen.insert(*definition)).collect()
        };
        action.may_fail.is_none()
            && !self.repeated.get_or_init(find_repeated).contains(&hash_definition(action))
    }

    /// Returns the first result that `lookup` has for a strong key of these inputs.
    pub fn find<T>(
        &self,
        weak: WeakKey,
        inputs: &StagedContent,
        lookup: impl Fn(&[u8]) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let sets = self.sets(weak)?;
        for stored in &sets {
            // If an input cannot be read, running the action says so.
            let set = ReadSet::load(&self.store, stored.hash);
            let strong = set.and_then(|set| set.strong_key(weak, inputs, &self.trees).ok());
            if let Some(strong) = strong
                && let Some(found) = lookup(&strong)?
            {
                self.put_first(weak, *stored, &sets)?;
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Stores the read set of a run, and returns its hash and the keys for the result.
    pub fn insert(
        &self,
        weak: WeakKey,
        inputs: &StagedContent,
        accesses: InputAccesses,
    ) -> Result<(Hash, ReadKeys)> {
        let keys = self.keys(weak, &ReadSet::of_run(accesses, inputs, &self.trees)?, inputs)?;
        Ok((self.insert_set(weak, &keys.encoded_set)?, keys))
    }

    /// Stores an encoded set as the latest of its weak key, and returns its hash.
    pub fn insert_set(&self, weak: WeakKey, set: &[u8]) -> Result<Hash> {
        let stored = self.store.put(Kind::File, set)?;
        self.put_first(weak, stored, &self.sets(weak)?).map(|()| stored.hash)
    }

    pub fn keys(&self, weak: WeakKey, set: &ReadSet, inputs: &StagedContent) -> Result<ReadKeys> {
        let strong = set.strong_key(weak, inputs, &self.trees)?;
        Ok(ReadKeys { weak, encoded_set: set.encode(), strong })
    }

    /// Returns the sets of a weak key, the one that was used last first.
    fn sets(&self, weak: WeakKey) -> Result<Vec<Object>> {
        Ok(self.store.lookup(Table::ReadSets, &weak.0)?.unwrap_or_default().objects)
    }

    fn put_first(&self, weak: WeakKey, set: Object, sets: &[Object]) -> Result<()> {
        if sets.first() == Some(&set) {
            return Ok(());
        }
        let others = sets.iter().copied().filter(|other| *other != set);
        let objects = [set].into_iter().chain(others).take(MAX_SETS).collect();
        self.store.insert(Table::ReadSets, [(&weak.0[..], &Record { objects, data: Vec::new() })])
    }
}

/// Actions with the same weak key have the same hash. If others do too, they lose only cache hits.
fn hash_definition(action: &Action) -> u64 {
    let Action { command, cwd, environment, output_files, output_directories, .. } = action;
    let setting = action.setting.encoded();
    FxBuildHasher.hash_one((command, cwd, environment, output_files, output_directories, setting))
}
