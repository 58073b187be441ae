//! What the subcommands that work on a project have in common, and the steps that they share.

use std::path::Path;
use std::sync::Arc;

use belljar_remote::client::DownloadOptions;
use belljar_report::{JsonFile, Log};
use belljar_store::Store;

use super::execution::ExecutionOptions;
use super::exit::{Abort, Exit, OrExit, Outcome};
use super::test::TestRuns;
use super::witness::Following;
use belljar_analysis::delegation::Delegate;
use belljar_analysis::{Evaluator, Exports, Settings};
use belljar_build::cas::Cas;
use belljar_build::{self as build, Finished, Observer, Remote, Runner, RunnerSettings, Stopped};
use belljar_graph::{ArtifactIndex, Graph};
use belljar_provenance::Ledger;
use belljar_roots::{Overrides, Repositories, find_workspace};

#[derive(Clone)]
pub struct Session {
    pub log: Arc<dyn Log>,
    pub store: Arc<Store>,
    pub cas: Cas,
    pub repositories: Arc<Repositories>,
    pub runner: Arc<Runner>,
    pub caches: Caches,
    /// None where no user has asked for a target.
    pub following: Option<Following>,
    /// Whether what actions print is shown with the user's paths in place of the staged ones.
    pub shows_own_paths: bool,
    /// If set, what comes of the actions that may fail goes here, and not into the log.
    pub tests: Option<Arc<TestRuns>>,
    /// The serve endpoint, if there is one.
    pub delegate: Option<Arc<Delegate>>,
    /// The builds so far, if no cached export target can hide a part of them.
    pub ledger: Arc<Ledger>,
}

/// Which results of earlier builds are used, and which are kept for later ones.
#[derive(Clone, Copy)]
pub struct Caches {
    pub actions: bool,
    /// If not, export targets are analysed through.
    pub reads_targets: bool,
    pub writes_targets: bool,
    /// Whether their large files come from an endpoint as chunks.
    pub splits_targets: bool,
    /// Whether the build starts from the last one. Then it can be asked only about its goals.
    pub last_build: bool,
}

impl Caches {
    pub const ALL: Self = Self {
        actions: true,
        reads_targets: true,
        writes_targets: true,
        splits_targets: false,
        last_build: false,
    };
    pub const NONE: Self = Self {
        actions: false,
        reads_targets: false,
        writes_targets: false,
        splits_targets: false,
        last_build: false,
    };
}

impl Session {
    pub fn open(
        log: Arc<dyn Log>,
        store: Arc<Store>,
        repository_config: Option<&Path>,
        overrides: &Overrides,
        execution: &ExecutionOptions,
        remote: Option<Arc<Remote>>,
    ) -> Outcome<Self> {
        if remote.as_ref().is_some_and(|remote| remote.takes_all()) {
            execution.refuse_local_options().or_exit(Exit::Usage)?;
        }
        let file = repository_config
            .map(|path| JsonFile::read(path, &*log))
            .transpose()
            .or_exit(Exit::Failure)?;
        let repositories =
            Repositories::configure(file.as_ref().map(JsonFile::root), overrides, &store, &*log);
        let repositories = Arc::new(repositories.or_exit(Exit::Failure)?);
        // Not the main repository's root: a project chooses that, and could claim another's grants.
        let workspace = overrides.workspace_root.clone().or_else(|| find_workspace().ok());
        let masked = repositories.directories().into_iter().collect();
        let settings = execution.settings(masked, workspace.as_deref(), &*log)?;
        let runner = Runner::new(store.clone(), RunnerSettings { remote, ..settings }, log.clone());
        let runner = Arc::new(runner.or_exit(Exit::Environment)?);
        Ok(Self {
            log,
            store,
            cas: runner.cas(),
            repositories,
            runner,
            caches: Caches::ALL,
            following: None,
            shows_own_paths: false,
            tests: None,
            delegate: None,
            ledger: Arc::default(),
        })
    }

    pub fn evaluator(&self, settings: Settings) -> Outcome<Evaluator> {
        let cache = self.runner.cache().clone();
        let evaluator =
            Evaluator::new(self.repositories.clone(), cache, settings, self.log.clone());
        let mut evaluator = evaluator.or_exit(Exit::Environment)?;
        if !self.caches.reads_targets {
            evaluator.ignore_cached_exports();
        }
        if let Some(delegate) = &self.delegate {
            evaluator.delegate_to(delegate.clone());
        }
        Ok(evaluator)
    }

    /// Builds the goals and all of each export target that missed the cache, and caches those.
    pub fn build(
        &self,
        graph: Arc<Graph>,
        goals: impl IntoIterator<Item = ArtifactIndex>,
        exports: Option<&Exports>,
        observer: Arc<dyn Observer>,
    ) -> Outcome<Finished> {
        let wanted: Vec<_> = goals.into_iter().collect();
        let goals = wanted.iter().copied().chain(exports.into_iter().flat_map(Exports::artifacts));
        let (repositories, runner) = (self.repositories.clone(), self.runner.clone());
        let built = build::build(graph, goals, repositories, runner, self.caches.actions, observer);
        let finished = built.map_err(|stopped| {
            self.log.message(belljar_report::Level::Error, "Build failed.");
            Abort::quietly(if stopped == Stopped::Environment {
                Exit::Environment
            } else {
                Exit::Failure
            })
        })?;
        if !self.caches.reads_targets {
            self.ledger.add(&finished, &wanted);
        }
        let progress = finished.progress();
        self.log.info(&format!(
            "Processed {} actions, {} cache hits.",
            progress.needed, progress.cached
        ));
        if let Some(exports) = exports.filter(|_| self.caches.writes_targets) {
            let sound = |artifact| {
                Some(finished.get(artifact)).filter(|built| !built.failed).map(|built| built.object)
            };
            let made: Vec<_> = exports.artifacts().filter_map(sound).collect();
            let how = DownloadOptions {
                splits: self.caches.splits_targets,
                ..DownloadOptions::default()
            };
            self.cas.fetch(&made, how).or_exit(Exit::Environment)?;
            let facts = |goals: &_, accounted_for: &_| finished.facts_behind(goals, accounted_for);
            exports.commit(sound, facts).or_exit(Exit::Environment)?;
        }
        Ok(finished)
    }
}

pub fn discovered(graph: &Graph) -> String {
    let counts = graph.counts();
    format!(
        "Discovered {} actions, {} tree overlays, {} trees, {} blobs",
        counts.actions, counts.overlays, counts.trees, counts.blobs
    )
}
