//! Shares the results of actions that run here with other machines, through a server.
//!
//! The look-up has the two phases of [`reads`](crate::reads), for the host's files too. An action's
//! key leads to an index of the questions that its runs have asked. This machine answers them from
//! its own inputs and tools, and the answers make the key of the result.
//!
//! Invariants:
//! - A result is found only by a machine on which all of its facts hold.
//! - Nothing that the server does fails a build. It costs one warning, and actions run here.
//! - What came from a server counts only in builds that read that server.

mod deferred;
mod format;
mod upload;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use belljar_base::text::count;
use belljar_graph::Action;
use belljar_remote::client::{Address, CacheClient, CacheKey, ConnectionSettings, MissingObject};
use belljar_report::{Diagnostic, Level, Log};
use belljar_store::{Kind, Object, Store};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::host_files::{HostFacts, HostFiles, HostQuery};

pub(crate) use deferred::DeferredObjects;
pub(crate) use format::index_key;
use format::{Questions, SharedResult};
use upload::Uploader;
pub(crate) use upload::{Route, Upload};

#[derive(Clone)]
pub struct RemoteCacheSettings {
    pub address: Address,
    pub access: ConnectionSettings,
    pub uploads: bool,
    /// The server is given up once it has kept silent for this long in all.
    pub patience: Duration,
    /// If this is set, only the goals of a build and the inputs of what runs are downloaded.
    pub defers_downloads: bool,
}

impl RemoteCacheSettings {
    /// Returns the fact's query that marks all results from this cache.
    pub(crate) fn origin(&self) -> HostQuery {
        let name = format!("{}/{}", self.address, self.access.instance);
        HostQuery::RemoteCache(name.trim_end_matches('/').into())
    }
}

pub struct RemoteCache {
    pub settings: RemoteCacheSettings,
    deferred: DeferredObjects,
    store: Arc<Store>,
    reader: CacheClient,
    /// Uploads have a connection and a patience of their own, so they never hold up a look-up.
    writer: Arc<CacheClient>,
    uploader: Mutex<Option<Uploader>>,
    /// This has this machine's answers to each chunk of questions, if it has any.
    answers: Mutex<FxHashMap<Object, Option<Arc<HostFacts>>>>,
    defers_downloads: AtomicBool,
    is_given_up: AtomicBool,
    has_warned: AtomicBool,
    counts: Mutex<LookupCounts>,
    log: Arc<dyn Log>,
}

/// This is what the look-ups of one build have come to.
#[derive(Default)]
struct LookupCounts {
    was_asked: bool,
    /// The server had an index for some action.
    knows_an_action: bool,
    hits: usize,
}

pub(crate) struct RemoteHit {
    /// This is the encoded read set that has led to the result, or nothing.
    pub questions: Vec<u8>,
    /// This is the strong or the exact key.
    pub answers: [u8; 32],
    pub outputs: Vec<Object>,
    pub streams: [Object; 2],
    pub facts: Arc<HostFacts>,
}

/// The server has not delivered an output that the build has counted on.
#[derive(Debug, thiserror::Error)]
#[error("the remote cache has not delivered an output")]
pub(crate) struct UndeliveredOutput;

impl RemoteCache {
    /// Nothing connects before it is needed.
    pub fn new(
        settings: RemoteCacheSettings,
        store: Arc<Store>,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let RemoteCacheSettings { address, access, patience, .. } = &settings;
        let client = || CacheClient::new(address, access, *patience, store.clone());
        Ok(Self {
            reader: client()?,
            writer: Arc::new(client()?),
            deferred: DeferredObjects::new(store.clone()),
            uploader: Mutex::default(),
            answers: Mutex::default(),
            defers_downloads: settings.defers_downloads.into(),
            is_given_up: false.into(),
            has_warned: false.into(),
            counts: Mutex::default(),
            settings,
            store,
            log,
        })
    }

    /// Returns a result for which this machine answers all questions as its maker did.
    /// `ask_inputs` makes a key of what the inputs answer to a read set.
    pub(crate) fn find(
        &self,
        action: &Action,
        index: CacheKey,
        host: &HostFiles,
        ask_inputs: impl Fn(&[u8]) -> Option<[u8; 32]>,
    ) -> Option<RemoteHit> {
        if self.is_given_up.load(Ordering::Relaxed) {
            return None;
        }
        let found = self.try_find(action, index, host, ask_inputs);
        let hit = found.inspect_err(|error| self.note_failure(error)).ok()??;
        self.counts.lock().hits += 1;
        Some(hit)
    }

    fn try_find(
        &self,
        action: &Action,
        index: CacheKey,
        host: &HostFiles,
        ask_inputs: impl Fn(&[u8]) -> Option<[u8; 32]>,
    ) -> Result<Option<RemoteHit>> {
        let runs = format::decode_index(self.reader.get(&[index])?[0].as_deref());
        self.note_index(&runs);
        self.answer_new_questions(&runs, host)?;
        let answer = |Questions { of_inputs, of_host }| {
            let known = self.answers.lock();
            let parts = of_host.iter().map(|chunk| known.get(chunk)?.clone());
            let parts = parts.collect::<Option<Vec<_>>>()?;
            drop(known);
            Some((ask_inputs(&of_inputs)?, HostFacts::concat(&parts), of_inputs))
        };
        let candidates: Vec<_> = runs.into_iter().filter_map(answer).collect();
        let keys = candidates.iter().map(|it| format::result_key(&index, &it.0, it.1.id()));
        let values = self.reader.get(&keys.collect::<Vec<_>>())?;
        let found = candidates.into_iter().zip(values).find_map(|(it, value)| Some((it, value?)));
        let Some(((answers, facts, questions), value)) = found else { return Ok(None) };
        let (outputs, streams) = self.receive(action, &value)?;
        let facts = facts.with_mark(self.settings.origin());
        Ok(Some(RemoteHit { questions, answers, outputs, streams, facts }))
    }

    fn note_index(&self, runs: &[Questions]) {
        let mut counts = self.counts.lock();
        counts.was_asked = true;
        counts.knows_an_action |= !runs.is_empty();
    }

    fn answer_new_questions(&self, runs: &[Questions], host: &HostFiles) -> Result<()> {
        let mut new: FxHashSet<_> = runs.iter().flat_map(|it| &it.of_host).copied().collect();
        new.retain(|chunk| !self.answers.lock().contains_key(chunk));
        for (chunk, bytes) in self.reader.read(new)? {
            // Another look-up may have been quicker. Answering takes too long to hold the lock.
            if self.answers.lock().contains_key(&chunk) {
                continue;
            }
            let facts = postcard::from_bytes(&bytes).ok().and_then(|it| host.answer_all(it));
            self.answers.lock().insert(chunk, facts);
        }
        Ok(())
    }

    /// Checks a result against its action, and downloads what cannot wait.
    fn receive(&self, action: &Action, value: &[u8]) -> Result<(Vec<Object>, [Object; 2])> {
        const UNFIT: &str = "it has a result that does not fit its action";
        let result: SharedResult = postcard::from_bytes(value).unwrap_or_default();
        let (outputs, scheme) = (&result.outputs, self.store.scheme());
        let streams =
            <[Object; 2]>::try_from(&*result.streams).map_err(|_| anyhow::anyhow!(UNFIT))?;
        ensure!(outputs.len() == action.outputs().count(), UNFIT);
        let (files, directories) = outputs.split_at(action.output_files.len());
        ensure!(
            files.iter().all(|it| it.kind != Kind::Tree)
                && directories.iter().all(|it| matches!(it.kind, Kind::Tree | Kind::Symlink))
                && streams.iter().all(|it| it.kind == Kind::File)
                && outputs.iter().chain(&streams).all(|it| it.hash.scheme() == scheme),
            UNFIT
        );
        self.deferred.add(&result)?;
        outputs.iter().chain(&streams).try_for_each(|it| self.deferred.require_known(*it))?;
        // What a test has left is read as soon as it is known.
        let may_wait = self.defers_downloads.load(Ordering::Relaxed) && action.may_fail.is_none();
        let urgent = if may_wait { &[][..] } else { outputs };
        self.deferred.fetch(&[urgent, &streams].concat(), &self.reader)?;
        Ok((result.outputs, streams))
    }

    /// Returns what stands in for outputs, if any may be absent from the store.
    pub(crate) fn deferred(&self) -> Option<&DeferredObjects> {
        let defers = self.defers_downloads.load(Ordering::Relaxed);
        Some(&self.deferred).filter(|deferred| defers && !deferred.is_empty())
    }

    /// Downloads those of the `objects` that are deferred. If that fails, the build has to start
    /// over after [`stop_deferring`](Self::stop_deferring).
    pub(crate) fn fetch(&self, objects: &[Object]) -> Result<()> {
        self.deferred.fetch(objects, &self.reader).map_err(|error| {
            self.note_failure(&error);
            UndeliveredOutput.into()
        })
    }

    /// From now on a result counts only once its outputs are in the store.
    pub(crate) fn stop_deferring(&self) {
        self.defers_downloads.store(false, Ordering::Relaxed);
        self.deferred.clear();
        self.counts.lock().hits = 0;
    }

    /// Has a result uploaded beside the build, unless the server has it.
    pub(crate) fn offer(&self, upload: Upload) -> Result<()> {
        let mut slot = self.uploader.lock();
        let start = || Uploader::start(self.writer.clone(), self.store.clone());
        let uploader = slot.take().map_or_else(start, Ok)?;
        slot.insert(uploader).add(upload);
        Ok(())
    }

    pub(crate) fn takes_uploads(&self) -> bool {
        self.settings.uploads && !self.is_given_up.load(Ordering::Relaxed)
    }

    /// Waits for the uploads of a build, and says what the cache has done for it.
    pub(crate) fn finish(&self) {
        let uploader = self.uploader.lock().take();
        let (sent, outcome) = uploader.map_or((0, Ok(())), Uploader::finish);
        if let Err(error) = outcome {
            self.warn("not all results were uploaded to the remote cache", &error);
        }
        let LookupCounts { was_asked, knows_an_action, hits } =
            std::mem::take(&mut *self.counts.lock());
        let rest = match (hits, knows_an_action) {
            _ if self.settings.uploads => format!(", {sent} uploaded."),
            (0, true) => ". It has results only for other inputs or tools.".into(),
            (0, false) => {
                ". It knows no action with the same command, variables (such as PATH) and sandbox."
                    .into()
            }
            _ => ".".into(),
        };
        if was_asked || sent > 0 {
            let (address, hits) = (&self.settings.address, count(hits, "result"));
            self.log.info(&format!("Remote cache {address}: {hits} found{rest}"));
        }
    }

    fn note_failure(&self, error: &anyhow::Error) {
        if error.is::<MissingObject>() {
            return self.warn("the remote cache has lost an output, which is built here", error);
        }
        self.is_given_up.store(true, Ordering::Relaxed);
        self.warn("building without the remote cache", error);
    }

    fn warn(&self, what: &str, cause: &anyhow::Error) {
        let is_first = !self.has_warned.swap(true, Ordering::Relaxed);
        let level = if is_first { Level::Warning } else { Level::Debug };
        self.log.diagnostic(level, &Diagnostic::new(what).note(format!("{cause:#}")));
    }
}
