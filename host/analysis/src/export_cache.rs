//! Implements the target-level cache: the results of export targets in content-fixed repositories.
//!
//! The keys are justbuild's. Invariant: an entry is used only if the entries of all export
//! targets below it can be too. A cached artifact differs by definition from the action's
//! output that it came from, and a build that met both would report a conflict.
//!
//! An entry rests on the host facts of all actions below it, other export targets' included.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use belljar_build::host_files::HostFacts;
use belljar_build::result_cache::ResultCache;
use belljar_graph::{Artifact, ArtifactIndex, Graph};
use belljar_report::{Level, Log};
use belljar_roots::{Repositories, RepositoryId};
use belljar_store::{Hash, Kind, Object, Record, Table, UpwardLinks};
use indexmap::IndexSet;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::json;

use crate::export_values::{ExportEntry, ExportValue, FORMAT};
use crate::export_wire;
use crate::name::TargetName;
use crate::wit::belljar::build::cas;

/// A record has this data if upward links were allowed below its target. The entry cannot tell
/// whether there were any, so a build that refuses them has to look for itself.
const MADE_WITH_ANY_LINKS: [u8; 1] = [1];

/// This is an entry that the cache has.
struct CachedExport {
    entry: ExportEntry,
    blob: Object,
    artifacts: Vec<Object>,
    facts: Arc<HostFacts>,
}

/// Reads an entry. A record's objects are the entry's artifacts, and last the entry itself.
fn read(cache: &ResultCache, key: Hash) -> Result<Option<CachedExport>> {
    Ok(cache.lookup(Table::Targets, key.as_bytes())?.and_then(|(record, facts)| {
        if record.data == MADE_WITH_ANY_LINKS && cache.upward_links() == UpwardLinks::Refuse {
            return None;
        }
        let mut artifacts = record.objects;
        let blob = artifacts.pop()?;
        let text = cache.store().read(blob.hash, blob.kind).ok()?;
        let entry: ExportEntry = serde_json::from_slice(&text).ok()?;
        (entry.format == FORMAT).then_some(CachedExport { entry, blob, artifacts, facts })
    }))
}

/// This holds the look-ups of one analysis, and what it offered after a miss.
pub struct ExportCache {
    cache: Arc<ResultCache>,
    repositories: Arc<Repositories>,
    log: Arc<dyn Log>,
    repository_keys: FxHashMap<RepositoryId, Option<Object>>,
    /// This has each target's name and key.
    lookups: Vec<(String, Object)>,
    /// The entries of these keys are there, with all that they imply.
    complete: FxHashSet<Hash>,
    /// These are the facts of each entry that was used.
    hits: FxHashMap<Hash, Arc<HostFacts>>,
    /// Each offer comes after those below it.
    offers: Vec<ExportOffer>,
    /// If this is set, every look-up misses.
    pub(super) ignores_cache: bool,
}

struct ExportOffer {
    key: Hash,
    entry: ExportEntry,
    /// The entry implies these keys.
    below: Vec<Hash>,
    artifacts: Vec<ArtifactIndex>,
}

impl ExportCache {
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

    pub(super) fn start(
        &mut self,
        target: &TargetName,
        configuration: &str,
    ) -> Result<Option<u32>> {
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
        let Some(CachedExport { entry, blob, artifacts, facts }) = found.filter(|_| is_usable)
        else {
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
        let values = result
            .values
            .into_iter()
            .map(|value| ExportValue::from_guest(value, &mut number))
            .collect();
        ensure!(
            artifacts.iter().all(|artifact| artifact.index() < graph.counts().artifacts),
            "unknown artifact"
        );
        let below = below.iter().map(|lookup| Ok(self.lookup(*lookup)?.1.hash));
        let below = below.collect::<Result<Vec<_>>>()?;
        let entry = ExportEntry {
            format: FORMAT,
            implied: below.iter().map(Hash::to_string).collect(),
            values,
        };
        self.offers.push(ExportOffer {
            key: self.lookup(lookup)?.1.hash,
            entry,
            below,
            artifacts: artifacts.into_iter().collect(),
        });
        Ok(())
    }

    /// Returns the facts behind each export target that was taken from the cache.
    pub fn facts_of_hits(&self) -> impl Iterator<Item = &Arc<HostFacts>> {
        self.hits.values()
    }

    /// Returns what has to be built for the offers to be cached. An export target is strict in all
    /// of it.
    pub fn artifacts(&self) -> impl Iterator<Item = ArtifactIndex> {
        self.offers.iter().flat_map(|offer| offer.artifacts.iter().copied())
    }

    /// Caches each offer of which `built` knows every artifact, and `facts_behind` the facts. The
    /// latter is given the offer's artifacts, and others whose facts it may leave out.
    pub fn commit(
        &self,
        built: impl Fn(ArtifactIndex) -> Option<Object>,
        facts_behind: impl Fn(&[ArtifactIndex], &FxHashSet<ArtifactIndex>) -> Option<Arc<HostFacts>>,
    ) -> Result<()> {
        let hits = self.hits.iter().map(|(key, facts)| (*key, (facts.clone(), &[][..])));
        let mut known: FxHashMap<Hash, (Arc<HostFacts>, &[ArtifactIndex])> = hits.collect();
        let mut records = Vec::new();
        for ExportOffer { key, entry, below, artifacts } in &self.offers {
            let facts = || {
                let below = below.iter().map(|key| known.get(key)).collect::<Option<Vec<_>>>()?;
                let theirs = below.iter().flat_map(|(_, artifacts)| *artifacts).copied().collect();
                let own = facts_behind(artifacts, &theirs)?;
                Some(HostFacts::union(below.iter().map(|(facts, _)| facts).chain([&own])))
            };
            let objects = artifacts.iter().copied().map(&built).collect::<Option<Vec<_>>>();
            let Some((mut objects, facts)) = objects.zip(facts()) else { continue };
            objects.push(self.cache.store().put(Kind::File, &serde_json::to_vec(entry)?)?);
            known.insert(*key, (facts.clone(), artifacts));
            let data = match self.cache.upward_links() {
                UpwardLinks::Keep => MADE_WITH_ANY_LINKS.into(),
                UpwardLinks::Refuse => Vec::new(),
            };
            records.push((key.as_bytes(), (Record { objects, data }, facts)));
        }
        if records.is_empty() {
            return Ok(());
        }
        self.log.info(&format!("Backing up artifacts of {} export targets", records.len()));
        self.cache.insert(Table::Targets, records)
    }

    /// Returns what the cache has under a key that another machine has worked out.
    pub fn cached(&mut self, key: Hash) -> Result<Option<ExportedResult>> {
        let Some(CachedExport { entry, artifacts, .. }) = read(&self.cache, key)? else {
            return Ok(None);
        };
        Ok(self.has_implied(&entry)?.then_some(ExportedResult { entry, objects: artifacts }))
    }

    pub fn has_offer(&self, key: Hash) -> bool {
        self.offers.iter().any(|offer| offer.key == key)
    }

    /// Returns the result that was offered under a key, whether or not it could be cached.
    pub fn take_offer(
        self,
        key: Hash,
        built: impl Fn(ArtifactIndex) -> Object,
    ) -> Option<ExportedResult> {
        let ExportOffer { entry, artifacts, .. } =
            self.offers.into_iter().find(|it| it.key == key)?;
        Some(ExportedResult { entry, objects: artifacts.into_iter().map(built).collect() })
    }

    pub(super) fn lookup(&self, handle: u32) -> Result<&(String, Object)> {
        self.lookups.get(handle as usize).context("unknown look-up")
    }

    /// Returns whether the cache has all that `entry` implies. Reading those entries also keeps
    /// them for another generation.
    fn has_implied(&mut self, entry: &ExportEntry) -> Result<bool> {
        let (mut wanted, mut seen) = (entry.implied.clone(), FxHashSet::default());
        while let Some(key) = wanted.pop() {
            let key = self.cache.store().scheme().parse(&key)?;
            if !self.complete.contains(&key) && seen.insert(key) {
                let Some(CachedExport { entry, .. }) = read(&self.cache, key)? else {
                    return Ok(false);
                };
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

/// This is the result of an export target with the content of its artifacts, as `serve` hands it out.
pub struct ExportedResult {
    entry: ExportEntry,
    /// These are all artifacts in the result, provided ones too.
    pub objects: Vec<Object>,
}

impl ExportedResult {
    /// Returns the target's own artifacts, sorted by path.
    pub fn artifacts(&self) -> impl Iterator<Item = (&str, Object)> {
        let staged = match self.entry.values.last() {
            Some(ExportValue::Result { artifacts, .. }) => &artifacts[..],
            _ => &[],
        };
        staged
            .iter()
            .filter_map(|(path, number)| Some((&**path, *self.objects.get(*number as usize)?)))
    }

    /// Encodes the result for a client. Like justbuild, it counts an entry's own key among those
    /// that it implies.
    pub fn to_wire(&self, key: Hash) -> Result<String> {
        let implied = self.entry.implied.iter().cloned().chain([key.to_string()]);
        export_wire::encode(&self.entry.values, &self.objects, implied.collect())
    }
}
