//! The open store, repositories and runner of a workspace, and the steps that every analysis and
//! every build takes with them, also one that computes a root.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_analysis::delegation::ServeDelegate;
use belljar_analysis::{AnalysisResult, Evaluator, ExportCache, ExportCounts};
use belljar_build::cas::Cas;
use belljar_build::{FinishedBuild, Observer, Runner};
use belljar_graph::{ArtifactIndex, Graph};
use belljar_provenance::ProvenanceCollector;
use belljar_remote::client::DownloadOptions;
use belljar_report::{Level, Log};
use belljar_roots::{MainOverrides, Repositories};
use belljar_store::Store;

use crate::build_log::BuildNotices;
use crate::error::Result;
use crate::settings::Caches;

#[derive(Clone)]
pub struct Session {
    pub log: Arc<dyn Log>,
    pub store: Arc<Store>,
    pub cas: Cas,
    pub repositories: Arc<Repositories>,
    pub overrides: Arc<MainOverrides>,
    pub runner: Arc<Runner>,
    pub caches: Caches,
    pub evaluation: belljar_analysis::EvaluatorSettings,
    pub jobs: usize,
    pub shows_source_paths: bool,
    pub search_path: Arc<[PathBuf]>,
    /// The serve endpoint, if there is one.
    pub delegate: Option<Arc<ServeDelegate>>,
    /// This has the builds so far, unless a cached export target could hide a part of them.
    pub ledger: Arc<ProvenanceCollector>,
}

impl Session {
    pub fn evaluator(&self) -> Result<Evaluator> {
        let (repositories, cache) = (self.repositories.clone(), self.runner.cache().clone());
        let mut evaluator = Evaluator::new(repositories, cache, self.evaluation, self.log.clone())?;
        if !self.caches.reads_targets {
            evaluator.ignore_cached_exports();
        }
        if let Some(delegate) = &self.delegate {
            evaluator.delegate_to(delegate.clone());
        }
        Ok(evaluator)
    }

    /// Builds the goals and all of each export target that has missed the cache, and caches those.
    pub fn build(
        &self,
        graph: Arc<Graph>,
        goals: impl IntoIterator<Item = ArtifactIndex>,
        exports: Option<&ExportCache>,
        observer: Arc<dyn Observer>,
    ) -> Result<FinishedBuild> {
        let wanted: Vec<_> = goals.into_iter().collect();
        let goals =
            wanted.iter().copied().chain(exports.into_iter().flat_map(ExportCache::artifacts));
        let (repositories, runner) = (self.repositories.clone(), self.runner.clone());
        let notices = Arc::new(BuildNotices::default());
        for facts in exports.into_iter().flat_map(ExportCache::facts_of_hits) {
            notices.add_facts(facts, None);
        }
        let observers = Arc::new((observer, notices.clone()));
        let finished = belljar_build::build(
            graph.clone(),
            goals,
            repositories,
            runner,
            self.caches.actions,
            observers,
        );
        notices.log(self, &graph);
        let finished = finished.inspect_err(|_| self.log.message(Level::Error, "Build failed."))?;
        if !self.caches.reads_targets {
            self.ledger.add(&finished, &wanted);
        }
        let progress = finished.progress();
        self.log.info(&format!(
            "Processed {} actions, {} cache hits.",
            progress.needed, progress.cached
        ));
        if let Some(exports) = exports.filter(|_| self.caches.writes_targets) {
            self.cache_exports(exports, &finished)?;
        }
        Ok(finished)
    }

    fn cache_exports(&self, exports: &ExportCache, finished: &FinishedBuild) -> anyhow::Result<()> {
        let sound = |artifact| {
            Some(finished.get(artifact)).filter(|built| !built.failed).map(|built| built.object)
        };
        let made: Vec<_> = exports.artifacts().filter_map(sound).collect();
        self.cas.fetch(&made, DownloadOptions { splits: self.caches.splits_targets })?;
        exports.commit(sound, |goals, accounted_for| finished.facts_behind(goals, accounted_for))
    }

    /// Logs how many export targets an analysis has met, in justbuild's words.
    pub fn log_exports(&self, result: &AnalysisResult) {
        let ExportCounts { cached, served, uncached, not_eligible } = result.exports;
        if cached + served + uncached + not_eligible > 0 {
            let served = if served > 0 { format!("{served} served, ") } else { String::new() };
            let counts = format!(
                "{cached} cached, {served}{uncached} uncached, {not_eligible} not eligible for caching"
            );
            self.log.info(&format!("Export targets found: {counts}"));
        }
    }
}

/// Returns the line of justbuild's log that gives the size of a graph.
pub fn discovered(graph: &Graph) -> String {
    let counts = graph.counts();
    format!(
        "Discovered {} actions, {} tree overlays, {} trees, {} blobs",
        counts.actions, counts.overlays, counts.trees, counts.blobs
    )
}
