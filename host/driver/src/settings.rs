//! All that a caller decides about a workspace. Nothing in here may come from a project.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_build::{RemoteBackend, RunnerSettings};
use belljar_remote::client::{Address, ConnectionSettings};
use belljar_roots::MainOverrides;
use belljar_roots::watchlist::Watchlist;

pub struct Settings {
    pub repositories: RepositorySource,
    pub overrides: MainOverrides,
    /// The project's own files are in this canonical directory, if actions read them from the host.
    pub source_tree: Option<PathBuf>,
    /// The workspace adds its own roots to the masked paths, and its endpoints.
    pub execution: RunnerSettings,
    /// Without this, the root file system that a project pins is ignored. It is fetched with these
    /// options, unless `repositories` has its own.
    pub rootfs_pin: Option<Box<belljar_repos::FetchSettings>>,
    pub endpoints: Endpoints,
    pub evaluation: belljar_analysis::EvaluatorSettings,
    /// How many things other than actions are done at once.
    pub jobs: usize,
    pub caches: Caches,
    /// Whether builds are put on record, for `why` and `shell`.
    pub keeps_history: bool,
    /// Whether what actions print is shown with the paths of the sources in place of the staged ones.
    pub shows_source_paths: bool,
    /// The user's `PATH`. A hint names a tool from here if an action has missed it.
    pub search_path: Vec<PathBuf>,
    /// If there is one, each file and directory that is read goes on it.
    pub watchlist: Option<Arc<Watchlist>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            repositories: RepositorySource::Discover,
            overrides: MainOverrides::default(),
            source_tree: None,
            execution: RunnerSettings::default(),
            rootfs_pin: Some(Box::default()),
            endpoints: Endpoints::default(),
            evaluation: belljar_analysis::EvaluatorSettings::default(),
            jobs: belljar_base::parallel::processors(),
            caches: Caches::ACTIONS,
            keeps_history: true,
            shows_source_paths: true,
            search_path: Vec::new(),
            watchlist: None,
        }
    }
}

impl Settings {
    /// Runs at most so many actions at once, and at least one.
    pub fn with_jobs(mut self, jobs: usize) -> Self {
        (self.jobs, self.execution.jobs) = (jobs.max(1), jobs.max(1));
        self
    }

    /// Lets actions read a file or a directory of the host, whose path is absolute.
    pub fn with_exposed(mut self, path: impl Into<PathBuf>) -> Self {
        self.execution.exposed.push(path.into());
        self
    }
}

/// Where the repositories of a workspace are defined.
pub enum RepositorySource {
    /// The workspace's `repos.json` or `etc/repos.json` is set up, if it has one.
    Discover,
    /// This `repos.json` is set up with these options.
    Description(Box<(belljar_repos::ReposFile, belljar_repos::FetchSettings)>),
    /// This file is the result of a set-up, or was written as one.
    Configuration(PathBuf),
    /// The workspace is the only repository.
    None,
    /// The directory that is opened is the only repository, whatever workspace it lies in.
    Directory,
}

/// The other machines that take part in a build. By default there are none.
#[derive(Clone, Default)]
pub struct Endpoints {
    pub backend: RemoteBackend,
    pub access: ConnectionSettings,
    /// A serve endpoint needs a backend with an address.
    pub serve: Option<Address>,
}

/// Which results of earlier builds are used, and which are kept for later ones.
#[derive(Clone, Copy)]
pub struct Caches {
    pub actions: bool,
    /// Without this, export targets are analysed through, so the graph has all of their actions.
    pub reads_targets: bool,
    pub writes_targets: bool,
    /// Whether the large files of export targets come from an endpoint as chunks.
    pub splits_targets: bool,
    /// Whether a build starts from the last one. It can then be asked only about its goals.
    pub last_build: bool,
}

impl Caches {
    pub const NONE: Self = Self {
        actions: false,
        reads_targets: false,
        writes_targets: false,
        splits_targets: false,
        last_build: false,
    };
    /// With these a build knows every action and every source, as an audit and provenance need.
    pub const ACTIONS: Self = Self { actions: true, ..Self::NONE };
    pub const TARGETS: Self = Self { reads_targets: true, writes_targets: true, ..Self::ACTIONS };
    pub const ALL: Self = Self { last_build: true, ..Self::TARGETS };
}
