//! The host's files in the cache key: makes facts of what an action used, and checks them later.
//!
//! Invariant: a set of facts is made only if all of them were true for the whole time that
//! the action ran. When in doubt there is none, and the result is not cached.

mod changes;
mod digests;
mod facts;
mod inspector;
mod memo;
mod set;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use anyhow::{Context, Result};
use belljar_executor::{Footprint, LOADER_CACHE, PathAccess};
use belljar_store::{Record, Store, Table};
use rustc_hash::FxHashSet;

pub use digests::hash_open_file;
pub use facts::{Answer, Fact, Question, Sha256};
use inspector::Inspector;
use memo::Memo;
pub use set::Facts;
use set::Part;

/// A tool has few large files.
const HASHING_THREADS: usize = 4;

pub struct HostFiles {
    store: Arc<Store>,
    inspector: Inspector,
    survey: RwLock<Arc<Survey>>,
}

/// What one build has found out. It asks each question once, and checks each set once.
#[derive(Default)]
struct Survey {
    answers: Memo<Question, Option<Answer>>,
    /// `None` for one that does not hold, or is not in the store.
    checked: Memo<Sha256, Option<Arc<Facts>>>,
    checked_parts: Memo<Sha256, Option<Arc<Part>>>,
    /// The paths that actions have read.
    met: Mutex<FxHashSet<OsString>>,
    /// What has been written to the store.
    kept: Memo<Sha256, Arc<Facts>>,
    kept_parts: Memo<Sha256, Arc<Part>>,
}

impl HostFiles {
    pub fn new(store: Arc<Store>) -> Self {
        let inspector = Inspector::new(store.clone(), LOADER_CACHE.into());
        Self { store, inspector, survey: RwLock::default() }
    }

    /// The facts behind an action that has just ended, if they can still be known.
    pub fn observe(&self, footprint: Footprint) -> Result<Option<Arc<Facts>>> {
        let Footprint { started, used, libraries } = footprint;
        self.hash_ahead(&used);
        let paths = used.into_iter().map(|(path, how)| match how {
            PathAccess::Looked => Question::Status(path),
            PathAccess::Read => Question::Content(path),
        });
        let facts = paths.chain(libraries.into_iter().map(Question::Library)).map(|question| {
            Some(Fact { answer: self.inspector.answer(&question, Some(started))?, question })
        });
        let facts = facts.collect::<Option<_>>();
        self.inspector.digests.save()?;
        facts.map(|facts| self.keep(Arc::new(Facts::new(facts)))).transpose()
    }

    /// Hashes, several at a time, the files that no action of this build has read before. The
    /// first use of a compiler brings hundreds of megabytes, and the build waits for them.
    fn hash_ahead(&self, used: &BTreeMap<OsString, PathAccess>) {
        let survey = self.survey();
        let mut met = survey.met.lock().unwrap_or_else(PoisonError::into_inner);
        let read = used.iter().filter(|(_, how)| **how == PathAccess::Read).map(|(path, _)| path);
        let new: Vec<_> = read.filter(|path| !met.contains(*path)).cloned().collect();
        met.extend(new.iter().cloned());
        drop(met);
        if new.len() > 1 {
            let jobs = std::thread::available_parallelism().map_or(1, usize::from);
            let ask =
                |path: &OsString| self.inspector.answer(&Question::Content(path.clone()), None);
            belljar_base::parallel::map(jobs.min(HASHING_THREADS), &new, ask);
        }
    }

    /// Stores a set, so that [`Self::holding`] can find it, and gives the one copy that all share.
    pub fn keep(&self, facts: Arc<Facts>) -> Result<Arc<Facts>> {
        if facts.is_empty() {
            return Ok(facts);
        }
        let (survey, mut records) = (self.survey(), Vec::new());
        let mut write = |id, data| records.push((key(id), Record { objects: Vec::new(), data }));
        let kept = survey.kept.get(&facts.id(), || {
            write(facts.id(), facts.encode());
            let share = |part: &Arc<Part>| {
                survey.kept_parts.get(&part.id, || {
                    write(part.id, part.encode());
                    part.clone()
                })
            };
            Arc::new(Facts::of_parts(facts.parts().iter().map(share).collect()))
        });
        if !records.is_empty() {
            self.store.insert(Table::HostFiles, records.iter().map(|(key, it)| (&key[..], it)))?;
        }
        Ok(kept)
    }

    /// The stored set with this id, if all of it is still true.
    pub fn holding(&self, id: Sha256) -> Option<Arc<Facts>> {
        if id == Facts::none().id() {
            return Some(Facts::none());
        }
        let survey = self.survey();
        survey.checked.get(&id, || {
            let check = |id| survey.checked_parts.get(&id, || self.holding_part(id, &survey));
            let parts =
                Facts::decode(&self.read(id)?)?.into_iter().map(check).collect::<Option<_>>();
            // A store that cannot be written fails the build where that matters.
            _ = self.inspector.digests.save();
            Some(Arc::new(Facts::of_parts(parts?)))
        })
    }

    /// Forgets what the host was like. A process that outlives a build does so before the next.
    pub fn look_again(&self) {
        *self.survey.write().unwrap_or_else(PoisonError::into_inner) = Arc::default();
    }

    /// The hash of a regular file, which is read only if it may have changed since the last time.
    pub fn hash_file(&self, path: &Path) -> Result<Sha256> {
        let real = path.canonicalize()?;
        let status = Some(digests::status(&real)?).filter(cap_std::fs::Metadata::is_file);
        let digest = self.inspector.digests.of(&real, &status.context("it is not a file")?)?;
        self.inspector.digests.save().map(|()| digest)
    }

    fn holding_part(&self, id: Sha256, survey: &Survey) -> Option<Arc<Part>> {
        let part = Part::decode(id, &self.read(id)?)?;
        let holds = |Fact { question, answer }: &Fact| {
            let ask = || self.inspector.answer(question, None);
            survey.answers.with(question, ask, |now| now.as_ref() == Some(answer))
        };
        part.facts.iter().all(holds).then(|| Arc::new(part))
    }

    fn read(&self, id: Sha256) -> Option<Vec<u8>> {
        let record = self.store.lookup(Table::HostFiles, &key(id)).ok()??;
        Some(record.data).filter(|data| Sha256::of(data) == id)
    }

    fn survey(&self) -> Arc<Survey> {
        self.survey.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// The table's other keys are absolute paths.
fn key(id: Sha256) -> Vec<u8> {
    [&b"#"[..], &id.0].concat()
}
