//! Moves results between this machine's action cache and a [remote one](crate::remote_cache).
//!
//! A result has the same two keys in both. So one that was found by reads on the server is found
//! only by reads here, and the other way round.

use anyhow::Result;

use super::{CachedTask, encode};
use crate::action_run::ActionRun;
use crate::host_files::HostQuery;
use crate::reads::{ReadKeys, ReadSet};
use crate::remote_cache::{RemoteCache, RemoteHit, Route, Upload, index_key};

impl CachedTask<'_> {
    /// Looks the action up in the remote cache.
    pub(super) fn import(
        &self,
        remote: &RemoteCache,
        confinement: &[u8],
    ) -> Result<Option<ActionRun>> {
        let (host, scheme) = (self.runner.host_files(), self.runner.store().scheme());
        let index = |key: &[u8; 32]| index_key(key, confinement, scheme);
        let by_reads = self.weak_key(confinement).and_then(|weak| {
            let keys =
                |set: &[u8]| self.reads.keys(weak, &ReadSet::decode(set)?, &self.inputs).ok();
            let strong = |set: &[u8]| Some(keys(set)?.strong);
            Some((remote.find(self.action, index(&weak.0), host, strong)?, Some(weak)))
        });
        let exactly =
            || Some((remote.find(self.action, index(&self.key), host, |_| Some(self.key))?, None));
        let Some((hit, weak)) = by_reads.or_else(exactly) else { return Ok(None) };

        let RemoteHit { questions, answers: key, outputs, streams, facts } = hit;
        let read_set = weak.map(|weak| self.reads.insert_set(weak, &questions)).transpose()?;
        let record = encode(outputs, streams, read_set);
        self.runner.cache().insert_once_downloaded(
            confinement,
            key,
            (record.clone(), facts.clone()),
        );
        let facts = if weak.is_some() { facts.with_mark(HostQuery::MatchByReads) } else { facts };
        Ok(self.decode(record, host.keep(facts)?))
    }

    /// Has a result of this machine's cache uploaded, if that is wanted.
    pub(super) fn offer(
        &self,
        confinement: &[u8],
        run: &ActionRun,
        by_reads: impl FnOnce() -> Option<ReadKeys>,
    ) -> Result<()> {
        let Some(remote) = self.runner.remote_cache().filter(|it| it.takes_uploads()) else {
            return Ok(());
        };
        let Some((outputs, facts)) = run.cacheable(self.action) else { return Ok(()) };
        let index = |key: &[u8; 32]| index_key(key, confinement, self.runner.store().scheme());
        let mut routes = Vec::new();
        if facts.marks().all(|mark| *mark != HostQuery::MatchByReads) {
            routes.push(Route {
                index: index(&self.key),
                questions: Vec::new(),
                answers: self.key,
            });
        }
        if let Some(ReadKeys { weak, encoded_set, strong }) = by_reads() {
            routes.push(Route { index: index(&weak.0), questions: encoded_set, answers: strong });
        }
        let (streams, facts) = ([run.stdout, run.stderr], facts.without_marks());
        remote.offer(Upload { routes, outputs, streams, facts, is_fresh: run.took.is_some() })
    }

    /// Returns the keys by reads of a result that was found in this machine's cache.
    pub(super) fn read_keys_of(&self, confinement: &[u8], run: &ActionRun) -> Option<ReadKeys> {
        let set = ReadSet::load(self.runner.store(), run.read_set?)?;
        self.reads.keys(self.weak_key(confinement)?, &set, &self.inputs).ok()
    }
}
