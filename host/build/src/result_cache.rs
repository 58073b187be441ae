//! Caches the results of actions and export targets, each guarded by what it was made under.
//!
//! Invariant: a result is handed out only under the confinement that it was made under (or in
//! place of a weaker one that is a mere fallback), and only while its facts about the host hold.
//!
//! The latest result for a key is stored under that key, so that the usual hit costs one query.
//! It names a few earlier ones, which are stored under the key and the id of their facts.

use std::sync::Arc;

use anyhow::Result;
use belljar_store::{Object, Record, Store, Table, UpwardLinks};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::host_files::{HostFacts, HostFiles, Sha256};

/// This version of the format is part of every key.
const FORMAT: u8 = 1;
/// This many results are kept for one key besides the latest.
const EARLIER_RESULTS: usize = 3;

/// A confinement key names how actions are run, in bytes that are appended to every key.
pub trait ConfinementKey: Send + Sync {
    /// Returns the confinement that was asked for.
    fn wanted(&self) -> &[u8];

    /// Returns the weaker confinement that actions have to make do with here, if they do. Finding
    /// out may take time.
    fn fallback(&self) -> Option<&[u8]>;

    /// Returns the weakest confinement under which a result has been made or found so far.
    fn in_force(&self) -> &[u8];
}

pub struct ResultCache {
    store: Arc<Store>,
    confinement: Arc<dyn ConfinementKey>,
    host_files: Arc<HostFiles>,
    upward_links: UpwardLinks,
    imported: Mutex<Vec<ImportedResult>>,
}

/// This is an action's result from a remote cache, whose outputs may still be there.
struct ImportedResult {
    confinement: Vec<u8>,
    key: [u8; 32],
    result: GuardedRecord,
}

/// A result comes with the facts that it rests on.
pub type GuardedRecord = (Record, Arc<HostFacts>);

pub(crate) struct CacheHit {
    pub record: Record,
    pub facts: Arc<HostFacts>,
    /// Whether the result has been made or used before since the last garbage collection.
    pub was_young: bool,
}

/// A guard precedes a result's own data in its record.
#[derive(Serialize, Deserialize)]
struct RecordGuard {
    facts: Sha256,
    /// These are the facts of earlier results, the most recent first.
    earlier: Vec<Sha256>,
}

impl ResultCache {
    pub fn new(
        store: Arc<Store>,
        confinement: Arc<dyn ConfinementKey>,
        host_files: Arc<HostFiles>,
        upward_links: UpwardLinks,
    ) -> Self {
        Self { store, confinement, host_files, upward_links, imported: Mutex::default() }
    }

    /// Returns the policy under which results are made and used.
    pub fn upward_links(&self) -> UpwardLinks {
        self.upward_links
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn host_files(&self) -> &HostFiles {
        &self.host_files
    }

    /// Returns the confinement under which results have been made and found so far, if that is the
    /// one that was asked for.
    pub fn confinement(&self) -> Option<&[u8]> {
        Some(self.confinement.wanted()).filter(|wanted| *wanted == self.confinement.in_force())
    }

    pub fn lookup(&self, table: Table, key: &[u8]) -> Result<Option<GuardedRecord>> {
        self.under_each_confinement(|confinement| {
            Ok(self.lookup_under(confinement, table, key)?.map(|hit| (hit.record, hit.facts)))
        })
    }

    /// Tries `find` with the confinement that was asked for, and only then with any fallback.
    pub(crate) fn under_each_confinement<T>(
        &self,
        find: impl Fn(&[u8]) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        match find(self.confinement.wanted())? {
            None => self.confinement.fallback().map_or(Ok(None), find),
            found => Ok(found),
        }
    }

    /// Returns the confinement under which a result is written now.
    pub(crate) fn confinement_in_force(&self) -> &[u8] {
        self.confinement.in_force()
    }

    /// Writes results, all or none.
    pub fn insert<K: AsRef<[u8]>>(
        &self,
        table: Table,
        results: impl IntoIterator<Item = (K, GuardedRecord)>,
    ) -> Result<()> {
        self.insert_under(self.confinement.in_force(), table, results)
    }

    /// Sets an action's result aside for [`insert_downloaded`](Self::insert_downloaded).
    pub(crate) fn insert_once_downloaded(
        &self,
        confinement: &[u8],
        key: [u8; 32],
        result: GuardedRecord,
    ) {
        self.imported.lock().push(ImportedResult { confinement: confinement.into(), key, result });
    }

    /// Writes those results that were set aside whose outputs are in the store by now. The others
    /// are dropped, and a build that needs them asks the remote cache again.
    pub(crate) fn insert_downloaded(&self) -> Result<()> {
        let mut imported = std::mem::take(&mut *self.imported.lock());
        let is_stored = |object: &Object| self.store.has(*object).unwrap_or(false);
        imported.retain(|it| it.result.0.objects.iter().all(is_stored));
        for same in imported.chunk_by(|a, b| a.confinement == b.confinement) {
            let results = same.iter().map(|it| (it.key, it.result.clone()));
            self.insert_under(&same[0].confinement, Table::Actions, results)?;
        }
        Ok(())
    }

    fn insert_under<K: AsRef<[u8]>>(
        &self,
        confinement: &[u8],
        table: Table,
        results: impl IntoIterator<Item = (K, GuardedRecord)>,
    ) -> Result<()> {
        let mut records = Vec::new();
        for (key, (record, facts)) in results {
            let key = full_key(key.as_ref(), confinement);
            let mut guard =
                RecordGuard { facts: self.host_files.keep(facts)?.id(), earlier: Vec::new() };
            if let Some((before, displaced, _)) = self.read(table, &key)? {
                let earlier = [before.facts].into_iter().chain(before.earlier.iter().copied());
                guard.earlier.extend(earlier.filter(|id| *id != guard.facts).take(EARLIER_RESULTS));
                if before.facts != guard.facts {
                    records.push((earlier_key(&key, before.facts), before.put_before(displaced)?));
                }
            }
            records.push((key, guard.put_before(record)?));
        }
        self.store.insert(table, records.iter().map(|(key, record)| (&key[..], record)))
    }

    pub(crate) fn lookup_under(
        &self,
        confinement: &[u8],
        table: Table,
        key: &[u8],
    ) -> Result<Option<CacheHit>> {
        let key = &full_key(key, confinement);
        let Some((guard, record, was_young)) = self.read(table, key)? else { return Ok(None) };
        if let Some(facts) = self.host_files.holding(guard.facts) {
            return Ok(Some(CacheHit { record, facts, was_young }));
        }
        for facts in guard.earlier.into_iter().filter_map(|id| self.host_files.holding(id)) {
            if let Some((_, record, was_young)) = self.read(table, &earlier_key(key, facts.id()))? {
                return Ok(Some(CacheHit { record, facts, was_young }));
            }
        }
        Ok(None)
    }

    fn read(&self, table: Table, key: &[u8]) -> Result<Option<(RecordGuard, Record, bool)>> {
        let found = self.store.lookup_with_age(table, key)?;
        Ok(found.and_then(|(Record { objects, data }, was_young)| {
            let (guard, data) = postcard::take_from_bytes(&data).ok()?;
            Some((guard, Record { objects, data: data.to_vec() }, was_young))
        }))
    }
}

impl RecordGuard {
    fn put_before(&self, record: Record) -> Result<Record> {
        Ok(Record { data: [postcard::to_allocvec(self)?, record.data].concat(), ..record })
    }
}

fn full_key(key: &[u8], confinement: &[u8]) -> Vec<u8> {
    [key, confinement, &[FORMAT]].concat()
}

fn earlier_key(full_key: &[u8], facts: Sha256) -> Vec<u8> {
    [full_key, &facts.0].concat()
}
