//! Builds a graph in a session: runs its actions, says what is to be said, and caches its exports.

use std::sync::Arc;

use belljar_analysis::ExportCache;
use belljar_build::{FinishedBuild, Observer};
use belljar_graph::{ArtifactIndex, Graph};
use belljar_remote::client::DownloadOptions;
use belljar_report::Level;

use crate::build_log::BuildNotices;
use crate::error::{Error, Result};
use crate::session::Session;

impl Session {
    /// Builds the goals and all of each export target that has missed the cache, and caches those.
    pub fn build(
        &self,
        graph: Arc<Graph>,
        goals: impl IntoIterator<Item = ArtifactIndex>,
        exports: Option<&ExportCache>,
        observer: Arc<dyn Observer>,
    ) -> Result<FinishedBuild> {
        self.try_build(graph, goals, exports, observer).inspect_err(|error| self.log_failure(error))
    }

    /// Ends the log of a build that has stopped.
    pub fn log_failure(&self, error: &Error) {
        if error.diagnostic().is_none() {
            self.log.message(Level::Error, "Build failed.");
        }
    }

    /// Works like [`Self::build`], but leaves it to the caller to say that the build has failed.
    pub fn try_build(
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
        let finished = finished?;
        if !self.caches.reads_targets && !self.caches.last_build {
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
}
