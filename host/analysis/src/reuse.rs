//! Takes the last analysis of a request in place of a new one, if that would come out the same.
//!
//! The evaluator is a function of the request and of the host's answers. So the graph is kept
//! together with those answers that can change: what was read from directories, and what the
//! target-level cache had. They are all asked for again before the graph is used.

use std::path::Path;

use belljar_base::key::KeyEncoder;
use belljar_base::stamp::stamp;
use belljar_graph::{Graph, OriginIndex, PlaceTable, SavedPlace, SnapshotId, Staged};
use belljar_report::{Diagnostic, Level};
use belljar_roots::RootReads;
use belljar_store::UpwardLinks;
use cap_std::fs::Metadata;
use serde::{Deserialize, Serialize};

use crate::evaluator::{AnalysisResult, Evaluator, EvaluatorSettings};
use crate::export_cache::ExportCache;
use crate::limits::EvaluatorLimits;
use crate::lookup_log::{LoggedLookup, LookupOutcome};
use crate::name::TargetName;
use crate::wit::exports::belljar::build::analysis::ExportCounts;

/// This is what an analysis is asked for.
pub struct AnalysisRequest<'a> {
    /// The title is what the user calls the targets. It stays the same when `//...` gains one.
    pub title: &'a str,
    pub targets: &'a [TargetName],
    pub configuration: &'a str,
}

impl AnalysisRequest<'_> {
    /// Returns a name that is only as fine as what a user goes back and forth between, so that a
    /// snapshot replaces the one that it outdates.
    fn snapshot_name(&self, working_directory: &Path) -> [u8; 32] {
        KeyEncoder::new("analysis 1")
            .field(working_directory.as_os_str().as_encoded_bytes())
            .field(self.title)
            .field(self.configuration)
            .finish()
    }

    /// Hashes all that decides an analysis, apart from its reads and what the name covers.
    fn context(
        &self,
        program: &[u8],
        settings: EvaluatorSettings,
        repositories: [u8; 32],
        upward_links: UpwardLinks,
    ) -> [u8; 32] {
        let EvaluatorSettings { limits, value_limit, full_trace } = settings;
        let EvaluatorLimits { steps, memory_bytes, targets } = limits;
        let key = KeyEncoder::new("analysis context 1")
            .field(program)
            .field(repositories)
            .number(steps)
            .number(memory_bytes as u64)
            .number(targets)
            .number(value_limit)
            .number(full_trace);
        // The results of the last build rest on this snapshot, so they too are kept apart by this.
        let key = match upward_links {
            UpwardLinks::Keep => key,
            UpwardLinks::Refuse => key.field("refusing upward links"),
        };
        let add = |key: KeyEncoder, TargetName { repository, module, name }: &TargetName| {
            key.number(repository.0).field(module).field(name)
        };
        self.targets.iter().fold(key, add).finish()
    }
}

/// This precedes the graph in a snapshot.
#[derive(Serialize, Deserialize)]
struct SnapshotHeader {
    /// This hashes all of the request that the snapshot's name leaves out.
    context: [u8; 32],
    reads: RootReads,
    lookups: Vec<LoggedLookup>,
    warnings: Vec<SavedWarning>,
    results: Vec<SavedResult>,
}

/// This is an [`AnalysisResult`] that outlives its evaluator.
#[derive(Serialize, Deserialize)]
struct SavedResult {
    origin: Option<OriginIndex>,
    artifacts: Staged,
    runfiles: Staged,
    tainted: Vec<String>,
    exports: [u32; 3],
}

#[derive(Serialize, Deserialize)]
struct SavedWarning {
    message: String,
    labels: Vec<(SavedPlace, String)>,
    notes: Vec<String>,
    help: Option<String>,
}

impl Evaluator {
    /// Returns the result of each target, from the last analysis or else from `afresh`. The
    /// evaluator must have declared nothing yet, and the caller must need no
    /// [`report`](Self::report).
    pub fn reuse_or<E>(
        &mut self,
        request: &AnalysisRequest,
        jobs: usize,
        afresh: impl FnOnce(&mut Self) -> Result<Vec<AnalysisResult>, E>,
    ) -> Result<Vec<AnalysisResult>, E> {
        let Some((name, context)) = self.snapshot_for(request) else { return afresh(self) };
        if let Some(results) = self.reuse(&name, context, jobs) {
            return Ok(results);
        }
        let results = afresh(self)?;
        // Without the snapshot, the next build only takes longer.
        let checksum = self.save(&name, context, &results, jobs);
        self.store.data_mut().graph.saved_as =
            checksum.map(|checksum| SnapshotId { name, checksum });
        Ok(results)
    }

    /// Returns the name of the snapshot for a request, and the context in which it is valid.
    fn snapshot_for(&self, request: &AnalysisRequest) -> Option<(Vec<u8>, [u8; 32])> {
        let repositories = &self.store.data().repositories;
        // Another build of belljar may analyse differently, and lay a graph out differently.
        let program =
            stamp(&Metadata::from_just_metadata(std::fs::metadata("/proc/self/exe").ok()?));
        let links = self.store.data().cache.upward_links();
        let context = request.context(&program, self.settings, repositories.fingerprint(), links);
        Some((request.snapshot_name(&repositories.working_directory).into(), context))
    }

    fn reuse(
        &mut self,
        name: &[u8],
        context: [u8; 32],
        jobs: usize,
    ) -> Option<Vec<AnalysisResult>> {
        let host = self.store.data_mut();
        let snapshot = host.cache.store().snapshot(name)?;
        let (header, graph): (SnapshotHeader, _) =
            postcard::take_from_bytes(&snapshot.content).ok()?;
        if header.context != context {
            return None;
        }
        let repositories = &host.repositories;
        let empty = Graph::new(repositories.names(), host.graph.scheme());
        let (mut graph, files) = std::thread::scope(|scope| {
            let holds = scope.spawn(|| repositories.still_hold(&header.reads, jobs.max(2) - 1));
            empty.restore(graph).filter(|_| holds.join().unwrap_or(false))
        })?;
        let mut exports =
            ExportCache::new(host.cache.clone(), repositories.clone(), host.log.clone());
        for LoggedLookup { target, configuration, outcome } in &header.lookups {
            let outcome_now = match exports.start(target, configuration).ok()? {
                Some(lookup) => LookupOutcome::of(exports.wait(lookup, &mut graph).ok()?.as_ref()),
                None => LookupOutcome::NotEligible,
            };
            (outcome_now == *outcome).then_some(())?;
        }
        // Reading a root is what usually tells the store where its objects are.
        host.repositories.offer_git_objects();
        graph.saved_as = Some(SnapshotId { name: name.into(), checksum: snapshot.checksum });
        (host.graph, host.exports) = (graph, exports);
        host.log.message(Level::Debug, "The last analysis still holds");
        // Looking for the default target may have shown some already.
        let shown: Vec<_> = host.warnings.iter().map(identity).collect();
        let warnings = header.warnings.into_iter().map(|warning| warning.restore(&files));
        for warning in warnings.filter(|it| !shown.contains(&identity(it))) {
            host.show_warning(warning);
        }
        Some(header.results.into_iter().map(SavedResult::restore).collect())
    }

    /// Saves the analysis, and returns the snapshot's checksum.
    fn save(
        &mut self,
        name: &[u8],
        context: [u8; 32],
        results: &[AnalysisResult],
        jobs: usize,
    ) -> Option<[u8; 32]> {
        let host = self.store.data_mut();
        let lookups = std::mem::take(&mut host.lookups).all;
        // The build is about to cache what was missed, and then the analysis is another.
        if lookups.iter().any(|lookup| lookup.outcome == LookupOutcome::Nothing) {
            return None;
        }
        let mut files = PlaceTable::default();
        let header = SnapshotHeader {
            context,
            reads: host.repositories.take_reads(jobs),
            lookups,
            warnings: host.warnings.iter().map(|it| SavedWarning::save(it, &mut files)).collect(),
            results: results.iter().map(SavedResult::save).collect(),
        };
        let content = host.graph.save(files, postcard::to_allocvec(&header).ok()?).ok()?;
        host.cache.store().insert_snapshot(name, content).ok()
    }
}

fn identity(warning: &Diagnostic) -> (String, Vec<(String, u32)>) {
    let places = warning.labels.iter().map(|(at, _)| (at.source.name.clone(), at.span.start));
    (warning.message.clone(), places.collect())
}

impl SavedResult {
    fn save(result: &AnalysisResult) -> Self {
        let ExportCounts { cached, uncached, not_eligible, .. } = result.exports;
        Self {
            origin: result.origin,
            artifacts: result.artifacts.clone(),
            runfiles: result.runfiles.clone(),
            tainted: result.tainted.clone(),
            exports: [cached, uncached, not_eligible],
        }
    }

    fn restore(self) -> AnalysisResult {
        let Self { origin, artifacts, runfiles, tainted, exports } = self;
        let [cached, uncached, not_eligible] = exports;
        let exports = ExportCounts { cached, served: 0, uncached, not_eligible };
        AnalysisResult { origin, artifacts, runfiles, tainted, exports, handle: None }
    }
}

impl SavedWarning {
    fn save(warning: &Diagnostic, files: &mut PlaceTable) -> Self {
        let Diagnostic { message, labels, notes, help, .. } = warning.clone();
        let labels = labels.into_iter().map(|(place, text)| (files.save(&place), text)).collect();
        Self { message, labels, notes, help }
    }

    fn restore(self, files: &PlaceTable) -> Diagnostic {
        let Self { message, labels, notes, help } = self;
        let labels = labels.into_iter().filter_map(|(at, text)| Some((files.restore(at)?, text)));
        Diagnostic { message, labels: labels.collect(), notes, help, output: None }
    }
}

#[cfg(test)]
mod tests {
    use belljar_graph::RepositoryId;

    use super::*;

    #[test]
    fn the_name_and_the_context_are_pinned() {
        let targets =
            [TargetName { repository: RepositoryId(6), module: "app".into(), name: "main".into() }];
        let request = AnalysisRequest { title: "//...", targets: &targets, configuration: "{}" };
        let limits = EvaluatorLimits { steps: 1, memory_bytes: 2, targets: 3 };
        let settings = EvaluatorSettings { limits, value_limit: 4, full_trace: true };
        let keys = [
            request.snapshot_name(Path::new("/project")),
            request.context(b"stamp", settings, [5; 32], UpwardLinks::Keep),
        ];
        assert_eq!(
            keys.map(hex::encode),
            [
                "500f1ba4d88761fed02014658674dacd90a802cb306e2856baea041e961da632",
                "c9bf988e912b690fc8946f788d69089c65f4da11d8f4d6382af35712a27a3d54"
            ]
        );
    }
}
