//! Brings the host's files into the cache key: makes facts of what an action used, and checks them
//! later.
//!
//! Invariant: a set of facts is made only if they describe what the action found, and were true for
//! the whole time that it ran. When in doubt there is none, and the result is not cached.

mod digests;
mod facts;
mod inspector;
mod processor;
mod set;
mod table;
mod view;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_executor::{
    ExecutorSettings, Footprint, FoundFile, HostView, IncompleteRecord, LOADER_CACHE, PathAccess,
    PathUse,
};
use belljar_store::{Record, Store, Table};
use parking_lot::RwLock;

use inspector::HostInspector;
use set::FactChunk;

use crate::memo::Memo;

pub use digests::hash_open_file;
pub use facts::{HostFact, HostQuery, HostState, Sha256};
pub use set::HostFacts;
pub(crate) use table::{FactTable, FactTableBuilder};

/// A tool has few large files, so more threads would not help.
const HASHING_THREADS: usize = 4;

pub struct HostFiles {
    store: Arc<Store>,
    inspector: HostInspector,
    /// These settings decide what actions are shown of the host.
    sandbox: Option<ExecutorSettings>,
    /// A result with a [mark](HostQuery::is_mark) holds only if that is among these.
    accepted_marks: Vec<HostQuery>,
    survey: RwLock<Arc<HostSurvey>>,
}

/// This caches what one build has found out, so that it makes each query once, and checks each set
/// once.
#[derive(Default)]
struct HostSurvey {
    /// Without a sandbox there is no view.
    view: Option<Arc<HostView>>,
    answers: Memo<HostQuery, Option<HostState>>,
    /// A set that does not hold, or is not in the store, has `None`.
    checked: Memo<Sha256, Option<Arc<HostFacts>>>,
    checked_chunks: Memo<Sha256, Option<Arc<FactChunk>>>,
    /// These sets and chunks have been written to the store.
    kept: Memo<Sha256, Arc<HostFacts>>,
    kept_chunks: Memo<Sha256, Arc<FactChunk>>,
}

impl HostFiles {
    pub fn new(store: Arc<Store>) -> Self {
        let inspector = HostInspector::new(store.clone(), LOADER_CACHE.into());
        let survey = RwLock::default();
        Self { store, inspector, sandbox: None, accepted_marks: Vec::new(), survey }
    }

    /// Looks at the host as actions do that run with these settings.
    pub fn seen_from(store: Arc<Store>, sandbox: ExecutorSettings) -> Result<Self> {
        let survey = HostSurvey { view: sandbox.view()?.map(Arc::new), ..HostSurvey::default() };
        Ok(Self { sandbox: Some(sandbox), survey: Arc::new(survey).into(), ..Self::new(store) })
    }

    pub(crate) fn accepting(self, accepted_marks: Vec<HostQuery>) -> Self {
        Self { accepted_marks, ..self }
    }

    pub fn view(&self) -> Option<Arc<HostView>> {
        self.survey().view.clone()
    }

    /// Returns the facts behind an action that has just ended, or why they cannot be known.
    pub fn observe(
        &self,
        footprint: &Footprint,
    ) -> Result<Result<Arc<HostFacts>, IncompleteRecord>> {
        let facts = self.facts_of(footprint);
        self.inspector.digests.save()?;
        match facts {
            Ok(facts) => self.keep(Arc::new(HostFacts::new(facts))).map(Ok),
            Err(reason) => Ok(Err(reason)),
        }
    }

    fn facts_of(&self, action: &Footprint) -> Result<BTreeSet<HostFact>, IncompleteRecord> {
        let survey = self.survey();
        let ask = |question| match self.answer(&survey, &question, Some(action)) {
            Some(answer) if !view::contradicts(action, &question, &answer) => {
                Ok(HostFact { question, answer })
            }
            _ => Err(why_unknown(&question)),
        };
        let mut facts = Vec::new();
        for (path, PathUse { access, found }) in &action.used {
            let fact = ask(match access {
                PathAccess::Looked => HostQuery::Status(path.clone()),
                PathAccess::Read => HostQuery::Content(path.clone()),
            })?;
            // Where the host has a link to a system path, the sandbox has a shortcut or nothing.
            if !agrees(found, &fact.answer) {
                let destination = ask(HostQuery::Destination(path.clone()))?;
                if !agrees(found, &destination.answer) {
                    return Err(IncompleteRecord::HostChanged(path.clone()));
                }
                facts.push(destination);
            }
            facts.push(fact);
        }
        let libraries = action.libraries.iter().cloned().map(HostQuery::Library);
        let others = libraries.chain(action.uses_processor.then_some(HostQuery::Processor));
        let unshown = survey.view.iter().flat_map(|view| view::queries(view, &action.unshown));
        facts.into_iter().map(Ok).chain(others.chain(unshown).map(ask)).collect()
    }

    /// Returns the facts that an action would have here, if it asked what another has asked elsewhere.
    pub(crate) fn answer_all(&self, questions: Vec<HostQuery>) -> Option<Arc<HostFacts>> {
        let survey = self.survey();
        let ask = |question: HostQuery| {
            let answer = survey.answers.get(&question, || self.answer(&survey, &question, None));
            Some(HostFact { answer: answer.filter(|_| !question.is_mark())?, question })
        };
        let facts = questions.into_iter().map(ask).collect::<Option<_>>()?;
        // A store that cannot be written fails the build where that matters.
        _ = self.inspector.digests.save();
        Some(Arc::new(HostFacts::new(facts)))
    }

    fn answer(
        &self,
        survey: &HostSurvey,
        question: &HostQuery,
        action: Option<&Footprint>,
    ) -> Option<HostState> {
        if question.is_mark() {
            return self.accepted_marks.contains(question).then_some(HostState::Accepted);
        }
        match &survey.view {
            Some(view) => view::answer(view, &self.inspector, question, action),
            None => self.inspector.answer(question, action),
        }
    }

    /// Hashes a file that a running action has opened, so that its facts need not wait for that.
    /// The first use of a compiler brings hundreds of megabytes.
    pub(crate) fn hash_ahead(&self, path: &Path) {
        self.answer(&self.survey(), &HostQuery::Content(path.into()), None);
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

    /// Works like [`holding`](Self::holding) for each set of a table, without asking the store. The
    /// build remembers the outcome, so any later look-up of these sets is quick.
    pub(crate) fn check_table(&self, table: FactTable, jobs: usize) -> Vec<Option<Arc<HostFacts>>> {
        let survey = self.survey();
        let sets = table.check(&self.inspector.digests, jobs, |fact| self.holds(fact, &survey));
        // A store that cannot be written fails the build where that matters.
        _ = self.inspector.digests.save();
        sets.into_iter().map(|(id, set)| survey.checked.get(&id, || set)).collect()
    }

    pub(crate) fn finish_table(&self, builder: FactTableBuilder) -> FactTable {
        builder.finish(&self.inspector.digests)
    }

    /// Whether the stamp of a file has become fit to vouch for its hash during this build.
    pub(crate) fn has_new_stamps(&self) -> bool {
        self.inspector.digests.has_new_stamps()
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
        let check = |fact: Arc<HostFact>| {
            let ask = || self.answer(&survey, &fact.question, None);
            let now = survey.answers.get(&fact.question, ask);
            (now.as_ref() != Some(&fact.answer)).then(|| (Arc::unwrap_or_clone(fact), now))
        };
        facts.flatten().filter_map(check).collect()
    }

    /// Forgets what the host was like. A process that outlives a build does so before the next.
    pub fn look_again(&self) {
        self.inspector.look_again();
        // If an exposed path has gone, the next action says so, and no fact about that path holds.
        let now = self.sandbox.as_ref().and_then(|sandbox| sandbox.view().ok()?.map(Arc::new));
        let view = now.or_else(|| self.view());
        *self.survey.write() = Arc::new(HostSurvey { view, ..HostSurvey::default() });
    }

    /// Returns the hash of a regular file, which is read only if it may have changed since the last
    /// time.
    pub fn hash_file(&self, path: &Path) -> Result<Sha256> {
        let digest = self.hash_real_file(&path.canonicalize()?)?;
        self.inspector.digests.save().map(|()| digest)
    }

    /// Works like [`hash_file`](Self::hash_file) for many files, whose paths are canonical.
    pub(crate) fn hash_files(&self, paths: &[PathBuf]) -> Result<Vec<Sha256>> {
        let jobs = belljar_base::parallel::processors().min(HASHING_THREADS);
        let digests = belljar_base::parallel::try_map(jobs, paths, |path| {
            self.hash_real_file(path).with_context(|| format!("cannot read {}", path.display()))
        })?;
        self.inspector.digests.save().map(|()| digests)
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    fn hash_real_file(&self, path: &Path) -> Result<Sha256> {
        let status = Some(digests::status(path)?).filter(cap_std::fs::Metadata::is_file);
        Ok(self.inspector.digests.of(path, &status.context("it is not a file")?)?)
    }

    fn holding_chunk(&self, id: Sha256, survey: &HostSurvey) -> Option<Arc<FactChunk>> {
        let chunk = FactChunk::decode(id, &self.read(id)?)?;
        chunk.facts.iter().all(|fact| self.holds(fact, survey)).then(|| Arc::new(chunk))
    }

    fn holds(&self, HostFact { question, answer }: &HostFact, survey: &HostSurvey) -> bool {
        let ask = || self.answer(survey, question, None);
        survey.answers.with(question, ask, |now| now.as_ref() == Some(answer))
    }

    fn read(&self, id: Sha256) -> Option<Vec<u8>> {
        let record = self.store.lookup(Table::HostFiles, &key(id)).ok()??;
        Some(record.data).filter(|data| Sha256::of(data) == id)
    }

    fn survey(&self) -> Arc<HostSurvey> {
        self.survey.read().clone()
    }
}

/// Whether an answer is of the kind that the action found. The inspector compares the inodes.
fn agrees(found: &FoundFile, answer: &HostState) -> bool {
    match (found, answer) {
        (FoundFile::Denied, _) => true,
        (_, HostState::Missing | HostState::Denied | HostState::Destination(None)) => {
            *found == FoundFile::Nothing
        }
        (
            _,
            HostState::Link(target)
            | HostState::Destination(Some(target))
            | HostState::Hidden { link: Some(target) },
        ) => {
            matches!(found, FoundFile::Link(followed) if followed == target)
        }
        _ => matches!(found, FoundFile::Inode { .. }),
    }
}

/// Explains why a query of an action has no answer.
fn why_unknown(question: &HostQuery) -> IncompleteRecord {
    let path = question.subject().to_owned();
    let is_special = |it: std::fs::Metadata| !it.is_file() && !it.is_dir();
    if matches!(question, HostQuery::Content(_)) && std::fs::metadata(&path).is_ok_and(is_special) {
        IncompleteRecord::SpecialFile(path)
    } else {
        IncompleteRecord::HostChanged(path)
    }
}

/// Returns the key of a set or chunk. It cannot collide with the table's other keys, which are
/// absolute paths.
fn key(id: Sha256) -> Vec<u8> {
    [&b"#"[..], &id.0].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::os::unix::fs::symlink;
    use std::time::{Duration, SystemTime};

    use super::*;

    /// Returns the footprint of an action that starts after all that a test does, and uses nothing.
    fn footprint() -> Footprint {
        Footprint {
            started: SystemTime::now() + Duration::from_secs(60),
            used: BTreeMap::new(),
            libraries: BTreeSet::new(),
            loader_cache: None,
            unshown: BTreeMap::new(),
            unshown_links: BTreeMap::new(),
            uses_processor: false,
            inputs: BTreeMap::new(),
        }
    }

    fn looked_at(path: &Path, found: FoundFile) -> Footprint {
        let used = PathUse { access: PathAccess::Looked, found };
        Footprint { used: [(path.into(), used)].into(), ..footprint() }
    }

    fn host_files() -> (tempfile::TempDir, HostFiles) {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(&directory.path().join("store")).unwrap();
        (directory, HostFiles::new(store.into()))
    }

    #[test]
    fn there_are_no_facts_if_the_action_found_something_else() {
        let (directory, host) = host_files();
        let [file, absent] = ["file", "absent"].map(|name| directory.path().join(name));
        std::fs::write(&file, "").unwrap();
        let (same, other) = (FoundFile::behind(&file), FoundFile::behind(&directory));
        assert!(host.observe(&looked_at(&file, same.clone())).unwrap().is_ok());
        assert!(host.observe(&looked_at(&absent, FoundFile::Nothing)).unwrap().is_ok());
        let link = FoundFile::Link("elsewhere".into());
        for (path, found) in
            [(&file, other.clone()), (&file, FoundFile::Nothing), (&file, link), (&absent, same)]
        {
            let reason = host.observe(&looked_at(path, found)).unwrap().unwrap_err();
            assert_eq!(reason, IncompleteRecord::HostChanged(path.into()));
        }
        if Path::new(LOADER_CACHE).exists() {
            let libraries = ["libc.so.6".into()].into();
            let action = Footprint { libraries, loader_cache: Some(other), ..footprint() };
            assert!(host.observe(&action).unwrap().is_err());
        }
    }

    #[test]
    fn a_shortcut_depends_on_each_link_that_it_skips() {
        let (directory, host) = host_files();
        let top = directory.path().canonicalize().unwrap();
        let [first, second] = ["first", "second"].map(|name| top.join(name));
        symlink("second", &first).and_then(|()| symlink("store", &second)).unwrap();
        let action = looked_at(&first, FoundFile::Link(top.join("store").into()));
        let id = host.observe(&action).unwrap().unwrap().id();
        assert!(host.holding(id).is_some());
        std::fs::remove_file(&second).and_then(|()| symlink(".", &second)).unwrap();
        host.look_again();
        assert!(host.holding(id).is_none());
    }

    #[test]
    fn a_result_that_used_the_processor_holds_only_on_the_same_kind() {
        let (_directory, host) = host_files();
        let here = host.observe(&Footprint { uses_processor: true, ..footprint() });
        let here = here.unwrap().unwrap();
        assert!(!here.is_empty() && host.holding(here.id()).is_some());
        let answer = HostState::Processor(processor::identify("flags : mmx"));
        let fact = HostFact { question: HostQuery::Processor, answer };
        let elsewhere = host.keep(HostFacts::new([fact].into()).into()).unwrap();
        assert!(host.holding(elsewhere.id()).is_none());
    }
}
