//! The target-level cache: the results of export targets in content-fixed repositories.
//!
//! The keys are justbuild's. Invariant: an entry is used only if the entries of all export
//! targets below it can be too. A cached artifact differs by definition from the action's
//! output that it came from, and a build that met both would report a conflict.
//!
//! An entry rests on the host facts of all actions below it, other export targets' included.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use belljar_report::{Level, Log};
use belljar_store::{Hash, Kind, Object, Record, Table};
use indexmap::IndexSet;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::json;

use super::Name;
use super::export_values::{Entry, FORMAT, Stored};
use super::exported::Exported;
use super::wit::belljar::build::cas;
use belljar_build::host_files::Facts;
use belljar_build::result_cache::ResultCache;
use belljar_graph::{Artifact, ArtifactIndex, Graph};
use belljar_roots::{Repositories, RepositoryId};

/// An entry that the cache has.
struct Found {
    entry: Entry,
    blob: Object,
    artifacts: Vec<Object>,
    facts: Arc<Facts>,
}

/// A record's objects are the entry's artifacts, and last the entry itself.
fn read(cache: &ResultCache, key: Hash) -> Result<Option<Found>> {
    Ok(cache.look_up(Table::Targets, key.as_bytes())?.and_then(|(record, facts)| {
        let mut artifacts = record.objects;
        let blob = artifacts.pop()?;
        let text = cache.store().read(blob.hash, blob.kind).ok()?;
        let entry: Entry = serde_json::from_slice(&text).ok()?;
        (entry.format == FORMAT).then_some(Found { entry, blob, artifacts, facts })
    }))
}

/// The look-ups of one analysis, and what it offered after a miss.
pub struct Exports {
    cache: Arc<ResultCache>,
    repositories: Arc<Repositories>,
    log: Arc<dyn Log>,
    repository_keys: FxHashMap<RepositoryId, Option<Object>>,
    /// Each target's name and key.
    lookups: Vec<(String, Object)>,
    /// Keys whose entries are there, with all that they imply.
    complete: FxHashSet<Hash>,
    /// The facts of each entry that was used.
    hits: FxHashMap<Hash, Arc<Facts>>,
    /// Each comes after those below it.
    offers: Vec<Offer>,
    /// If set, every look-up misses.
    pub(super) ignores_cache: bool,
}

struct Offer {
    key: Hash,
    entry: Entry,
    /// The keys that the entry implies.
    below: Vec<Hash>,
    artifacts: Vec<ArtifactIndex>,
}

impl Exports {
    pub fn new(
        cache: Arc<ResultCache>,
        repositories: Arc<Repositories>,
        log: Arc<dyn Log>,
    ) -> Self {
        let (repository_keys, complete, hits) = Default::default();
        Self {
            cache,
            repositories,
            log,
            repository_keys,
            lookups: Vec::new(),
            complete,
            hits,
            offers: Vec::new(),
            ignores_cache: false,
        }
    }

    pub(super) fn start(&mut self, target: &Name, configuration: &str) -> Result<Option<u32>> {
        let name = target.to_json(&self.repositories).to_string();
        let Some(repository_key) = self.repository_key(target.repository)? else {
            self.log.message(
                Level::Performance,
                &format!("Export target {name} is not eligible for target caching"),
            );
            return Ok(None);
        };
        let key = json!({
            "effective_config": configuration,
            "repo_key": repository_key.hash.to_string(),
            "target_name": json!([target.module, target.name]).to_string(),
        });
        self.lookups
            .push((name, self.cache.store().put(Kind::File, format!("{key:#}").as_bytes())?));
        Ok(Some(self.lookups.len() as u32 - 1))
    }

    pub(super) fn wait(
        &mut self,
        lookup: u32,
        graph: &mut Graph,
    ) -> Result<Option<cas::ExportResult>> {
        let (name, key) = self.lookup(lookup)?.clone();
        let found = if self.ignores_cache { None } else { read(&self.cache, key.hash)? };
        let is_usable = found.as_ref().map_or(Ok(false), |found| self.has_implied(&found.entry))?;
        let Some(Found { entry, blob, artifacts, facts }) = found.filter(|_| is_usable) else {
            self.log.message(
                Level::Performance,
                &format!("Export target {name} registered for caching: {key}"),
            );
            return Ok(None);
        };
        self.complete.insert(key.hash);
        self.hits.insert(key.hash, facts);
        self.log.message(
            Level::Performance,
            &format!("Export target {name} taken from cache: {key} -> {blob}"),
        );
        let handles: Vec<_> = artifacts
            .into_iter()
            .map(|object| graph.add_artifact(Artifact::Known(object)).0)
            .collect();
        let values = entry.values.into_iter().map(|value| value.into_guest(&handles));
        Ok(Some(cas::ExportResult { values: values.collect::<Result<_>>()? }))
    }

    pub(super) fn offer(
        &mut self,
        lookup: u32,
        result: cas::ExportResult,
        below: &[u32],
        graph: &Graph,
    ) -> Result<()> {
        let mut artifacts = IndexSet::new();
        let mut number = |handle| artifacts.insert_full(ArtifactIndex(handle)).0 as u32;
        let values =
            result.values.into_iter().map(|value| Stored::from_guest(value, &mut number)).collect();
        ensure!(
            artifacts.iter().all(|artifact| artifact.index() < graph.counts().artifacts),
            "unknown artifact"
        );
        let below = below.iter().map(|lookup| Ok(self.lookup(*lookup)?.1.hash));
        let below = below.collect::<Result<Vec<_>>>()?;
        let entry =
            Entry { format: FORMAT, implied: below.iter().map(Hash::to_string).collect(), values };
        self.offers.push(Offer {
            key: self.lookup(lookup)?.1.hash,
            entry,
            below,
            artifacts: artifacts.into_iter().collect(),
        });
        Ok(())
    }

    /// What has to be built for the offers to be cached. An export target is strict in all of it.
    pub fn artifacts(&self) -> impl Iterator<Item = ArtifactIndex> {
        self.offers.iter().flat_map(|offer| offer.artifacts.iter().copied())
    }

    /// Caches each offer of which `built` knows every artifact, and `facts_behind` the facts.
    /// That is given artifacts, and others whose facts it may leave out.
    pub fn commit(
        &self,
        built: impl Fn(ArtifactIndex) -> Option<Object>,
        facts_behind: impl Fn(&[ArtifactIndex], &FxHashSet<ArtifactIndex>) -> Option<Arc<Facts>>,
    ) -> Result<()> {
        let hits = self.hits.iter().map(|(key, facts)| (*key, (facts.clone(), &[][..])));
        let mut known: FxHashMap<Hash, (Arc<Facts>, &[ArtifactIndex])> = hits.collect();
        let mut records = Vec::new();
        for Offer { key, entry, below, artifacts } in &self.offers {
            let facts = || {
                let below = below.iter().map(|key| known.get(key)).collect::<Option<Vec<_>>>()?;
                let theirs = below.iter().flat_map(|(_, artifacts)| *artifacts).copied().collect();
                let own = facts_behind(artifacts, &theirs)?;
                Some(Facts::union(below.iter().map(|(facts, _)| facts).chain([&own])))
            };
            let objects = artifacts.iter().copied().map(&built).collect::<Option<Vec<_>>>();
            let Some((mut objects, facts)) = objects.zip(facts()) else { continue };
            objects.push(self.cache.store().put(Kind::File, &serde_json::to_vec(entry)?)?);
            known.insert(*key, (facts.clone(), artifacts));
            records.push((key.as_bytes(), (Record { objects, data: Vec::new() }, facts)));
        }
        if records.is_empty() {
            return Ok(());
        }
        self.log.info(&format!("Backing up artifacts of {} export targets", records.len()));
        self.cache.record(Table::Targets, records)
    }

    /// What the cache has under a key that another machine has worked out.
    pub fn cached(&mut self, key: Hash) -> Result<Option<Exported>> {
        let Some(Found { entry, artifacts, .. }) = read(&self.cache, key)? else { return Ok(None) };
        Ok(self.has_implied(&entry)?.then_some(Exported { entry, objects: artifacts }))
    }

    pub fn has_offer(&self, key: Hash) -> bool {
        self.offers.iter().any(|offer| offer.key == key)
    }

    /// The result that was offered under a key, whether or not it could be cached.
    pub fn take_offer(
        self,
        key: Hash,
        built: impl Fn(ArtifactIndex) -> Object,
    ) -> Option<Exported> {
        let Offer { entry, artifacts, .. } = self.offers.into_iter().find(|it| it.key == key)?;
        Some(Exported { entry, objects: artifacts.into_iter().map(built).collect() })
    }

    pub(super) fn lookup(&self, handle: u32) -> Result<&(String, Object)> {
        self.lookups.get(handle as usize).context("unknown look-up")
    }

    /// Reading the implied entries also keeps them for another generation.
    fn has_implied(&mut self, entry: &Entry) -> Result<bool> {
        let (mut wanted, mut seen) = (entry.implied.clone(), FxHashSet::default());
        while let Some(key) = wanted.pop() {
            let key = self.cache.store().scheme().parse(&key)?;
            if !self.complete.contains(&key) && seen.insert(key) {
                let Some(Found { entry, .. }) = read(&self.cache, key)? else { return Ok(false) };
                wanted.extend(entry.implied);
            }
        }
        self.complete.extend(seen);
        Ok(true)
    }

    pub(super) fn repository_key(&mut self, repository: RepositoryId) -> Result<Option<Object>> {
        if let Some(known) = self.repository_keys.get(&repository) {
            return Ok(*known);
        }
        let description = self.repositories.canonical_description(repository).ok();
        let blob = description
            .map(|text| self.cache.store().put(Kind::File, text.as_bytes()))
            .transpose()?;
        Ok(*self.repository_keys.entry(repository).or_insert(blob))
    }
}
