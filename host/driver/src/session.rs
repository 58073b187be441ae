//! The open store, repositories and runner of a workspace, and the steps that every analysis
//! takes with them, also one that computes a root.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_analysis::delegation::ServeDelegate;
use belljar_analysis::{AnalysisResult, Evaluator, ExportCounts};
use belljar_build::Runner;
use belljar_build::cas::Cas;
use belljar_graph::Graph;
use belljar_provenance::ProvenanceCollector;
use belljar_report::Log;
use belljar_repos::PinnedRoot;
use belljar_roots::{MainOverrides, Repositories};
use belljar_store::Store;

use crate::error::Result;
use crate::settings::Caches;

#[derive(Clone)]
pub struct Session {
    pub log: Arc<dyn Log>,
    pub store: Arc<Store>,
    pub cas: Cas,
    pub repositories: Arc<Repositories>,
    /// These say where the repositories came from, if the workspace has set them up.
    pub pins: Arc<[PinnedRoot]>,
    pub overrides: Arc<MainOverrides>,
    pub source_tree: Option<Arc<Path>>,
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
        if !self.caches.reads_targets || self.runner.uploads() {
            evaluator.ignore_cached_exports();
        }
        if let Some(delegate) = &self.delegate {
            evaluator.delegate_to(delegate.clone());
        }
        Ok(evaluator)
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
