//! Brings the host's files into the cache key: makes facts of what an action used, and checks them
//! later.
//!
//! Invariant: a set of facts is made only if all of them were true for the whole time that
//! the action ran. When in doubt there is none, and the result is not cached.

mod digests;
mod facts;
mod inspector;
mod memo;
mod set;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_executor::{Footprint, LOADER_CACHE, PathAccess};
use belljar_store::{Record, Store, Table};
use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashSet;

use inspector::HostInspector;
use memo::Memo;
use set::FactChunk;

pub use digests::hash_open_file;
pub use facts::{HostFact, HostQuery, HostState, Sha256};
pub use set::HostFacts;

/// A tool has few large files, so more threads would not help.
const HASHING_THREADS: usize = 4;

pub struct HostFiles {
    store: Arc<Store>,
    inspector: HostInspector,
    survey: RwLock<Arc<HostSurvey>>,
}

/// This caches what one build has found out, so that it makes each query once, and checks each set
/// once.
#[derive(Default)]
struct HostSurvey {
    answers: Memo<HostQuery, Option<HostState>>,
    /// A set that does not hold, or is not in the store, has `None`.
    checked: Memo<Sha256, Option<Arc<HostFacts>>>,
    checked_chunks: Memo<Sha256, Option<Arc<FactChunk>>>,
    /// Actions have read these paths.
    met: Mutex<FxHashSet<OsString>>,
    /// These sets and chunks have been written to the store.
    kept: Memo<Sha256, Arc<HostFacts>>,
    kept_chunks: Memo<Sha256, Arc<FactChunk>>,
}

impl HostFiles {
    pub fn new(store: Arc<Store>) -> Self {
        let inspector = HostInspector::new(store.clone(), LOADER_CACHE.into());
        Self { store, inspector, survey: RwLock::default() }
    }

    /// Returns the facts behind an action that has just ended, if they can still be known.
    pub fn observe(&self, footprint: Footprint) -> Result<Option<Arc<HostFacts>>> {
        let Footprint { started, used, libraries } = footprint;
        self.hash_ahead(&used);
        let paths = used.into_iter().map(|(path, how)| match how {
            PathAccess::Looked => HostQuery::Status(path),
            PathAccess::Read => HostQuery::Content(path),
        });
        let facts = paths.chain(libraries.into_iter().map(HostQuery::Library)).map(|question| {
            Some(HostFact { answer: self.inspector.answer(&question, Some(started))?, question })
        });
        let facts = facts.collect::<Option<_>>();
        self.inspector.digests.save()?;
        facts.map(|facts| self.keep(Arc::new(HostFacts::new(facts)))).transpose()
    }

    /// Hashes, several at a time, the files that no action of this build has read before. The
    /// first use of a compiler brings hundreds of megabytes, and the build waits for them.
    fn hash_ahead(&self, used: &BTreeMap<OsString, PathAccess>) {
        let survey = self.survey();
        let mut met = survey.met.lock();
        let read = used.iter().filter(|(_, how)| **how == PathAccess::Read).map(|(path, _)| path);
        let new: Vec<_> = read.filter(|path| !met.contains(*path)).cloned().collect();
        met.extend(new.iter().cloned());
        drop(met);
        if new.len() > 1 {
            let jobs = belljar_base::parallel::processors();
            let ask =
                |path: &OsString| self.inspector.answer(&HostQuery::Content(path.clone()), None);
            belljar_base::parallel::map(jobs.min(HASHING_THREADS), &new, ask);
        }
    }

    /// Stores a set, so that [`Self::holding`] can find it, and gives the one copy that all share.
    pub fn keep(&self, facts: Arc<HostFacts>) -> Result<Arc<HostFacts>> {
        if facts.is_empty() {
            return Ok(facts);
        }
        let (survey, mut records) = (self.survey(), Vec::new());
        let mut write = |id, data| records.push((key(id), Record { objects: Vec::new(), data }));
        let kept = survey.kept.get(&facts.id(), || {
            write(facts.id(), facts.encode());
            let share = |chunk: &Arc<FactChunk>| {
                survey.kept_chunks.get(&chunk.id, || {
                    write(chunk.id, chunk.encode());
                    chunk.clone()
                })
            };
            Arc::new(HostFacts::of_chunks(facts.chunks().iter().map(share).collect()))
        });
        if !records.is_empty() {
            self.store.insert(Table::HostFiles, records.iter().map(|(key, it)| (&key[..], it)))?;
        }
        Ok(kept)
    }

    /// Returns the stored set with this id, if all of it is still true.
    pub fn holding(&self, id: Sha256) -> Option<Arc<HostFacts>> {
        if id == HostFacts::none().id() {
            return Some(HostFacts::none());
        }
        let survey = self.survey();
        survey.checked.get(&id, || {
            let check = |id| survey.checked_chunks.get(&id, || self.holding_chunk(id, &survey));
            let chunks =
                HostFacts::decode(&self.read(id)?)?.into_iter().map(check).collect::<Option<_>>();
            // A store that cannot be written fails the build where that matters.
            _ = self.inspector.digests.save();
            Some(Arc::new(HostFacts::of_chunks(chunks?)))
        })
    }

    /// Returns the facts of a set that no longer hold, each with the present state if that can
    /// be known. A set that the store has lost yields nothing.
    pub fn outdated(&self, id: Sha256) -> Vec<(HostFact, Option<HostState>)> {
        if self.holding(id).is_some() {
            return Vec::new();
        }
        let survey = self.survey();
        let chunks = self.read(id).and_then(|bytes| HostFacts::decode(&bytes)).unwrap_or_default();
        let broken = chunks.into_iter().filter(|id| {
            survey.checked_chunks.get(id, || self.holding_chunk(*id, &survey)).is_none()
        });
        let facts = broken.filter_map(|id| Some(FactChunk::decode(id, &self.read(id)?)?.facts));
        let check = |fact: HostFact| {
            let ask = || self.inspector.answer(&fact.question, None);
            let now = survey.answers.get(&fact.question, ask);
            (now.as_ref() != Some(&fact.answer)).then_some((fact, now))
        };
        facts.flatten().filter_map(check).collect()
    }

    /// Forgets what the host was like. A process that outlives a build does so before the next.
    pub fn look_again(&self) {
        *self.survey.write() = Arc::default();
    }

    /// Returns the hash of a regular file, which is read only if it may have changed since the last
    /// time.
    pub fn hash_file(&self, path: &Path) -> Result<Sha256> {
        let real = path.canonicalize()?;
        let status = Some(digests::status(&real)?).filter(cap_std::fs::Metadata::is_file);
        let digest = self.inspector.digests.of(&real, &status.context("it is not a file")?)?;
        self.inspector.digests.save().map(|()| digest)
    }

    fn holding_chunk(&self, id: Sha256, survey: &HostSurvey) -> Option<Arc<FactChunk>> {
        let chunk = FactChunk::decode(id, &self.read(id)?)?;
        let holds = |HostFact { question, answer }: &HostFact| {
            let ask = || self.inspector.answer(question, None);
            survey.answers.with(question, ask, |now| now.as_ref() == Some(answer))
        };
        chunk.facts.iter().all(holds).then(|| Arc::new(chunk))
    }

    fn read(&self, id: Sha256) -> Option<Vec<u8>> {
        let record = self.store.lookup(Table::HostFiles, &key(id)).ok()??;
        Some(record.data).filter(|data| Sha256::of(data) == id)
    }

    fn survey(&self) -> Arc<HostSurvey> {
        self.survey.read().clone()
    }
}

/// Returns the key of a set or chunk. It cannot collide with the table's other keys, which are
/// absolute paths.
fn key(id: Sha256) -> Vec<u8> {
    [&b"#"[..], &id.0].concat()
}
