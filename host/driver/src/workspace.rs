//! A workspace: the way into the library.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use belljar_analysis::delegation::ServeDelegate;
use belljar_base::json::reparse;
use belljar_build::cas::Cas;
use belljar_build::{
    Observer, RemoteBackend, RemoteCacheSettings, RemoteExecutor, Runner, RunnerSettings,
};
use belljar_graph::{Artifact, ArtifactIndex, Graph};
use belljar_history::{ActionTitles, History, HistoryRecorder};
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{JsonFile, Level, Log};
use belljar_repos::{FetchSettings, Fetcher, ReposFile, RepositorySelection};
use belljar_roots::{Repositories, find_workspace};
use belljar_store::{Hash, Scheme, Store};
use serde_json::{Value, json};

use crate::analysis::Selection;
use crate::build::Build;
use crate::build_log::{BuildLog, TestRuns};
use crate::command::CommandRequest;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Plan;
use crate::request::Request;
use crate::session::Session;
use crate::settings::{Endpoints, RepositorySource, Settings};
use crate::targets::label;
use crate::{computed, rootfs};

/// A project's repositories as they are at one moment, with a store and a sandbox to build them in.
///
/// Each directory is listed once and each root is computed once. To see later changes, open the
/// workspace again.
pub struct Workspace {
    pub(crate) session: Session,
    /// The directory in which the workspace was opened.
    directory: PathBuf,
    /// The directory whose history its builds are added to, if any.
    history: Option<PathBuf>,
    is_watched: bool,
    computed_roots: OnceLock<Vec<(String, Hash)>>,
}

/// Returns the canonical directory whose history a build belongs to: the one that is `named`, or
/// else the workspace that `directory` lies in, or else `directory` itself.
pub fn workspace_root(directory: &Path, named: Option<&Path>) -> PathBuf {
    let found = named.map(Path::to_owned).or_else(|| find_workspace(directory).ok());
    let path = directory.join(found.unwrap_or_default());
    path.canonicalize().unwrap_or(path)
}

impl Workspace {
    /// Opens the workspace that `directory` lies in, and fetches the repositories that it needs.
    /// Labels such as `:name` and the paths in messages are relative to `directory`.
    pub fn open(
        directory: &Path,
        store: Arc<Store>,
        settings: &Settings,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let directory = directory
            .canonicalize()
            .with_context(|| format!("cannot open {}", directory.display()));
        let directory = directory.map_err(Error::input)?;
        let root = workspace_root(&directory, settings.overrides.workspace_root.as_deref());
        let clients =
            EndpointClients::new(&settings.endpoints, &store, &log).map_err(Error::input)?;
        let discovered = match &settings.repositories {
            RepositorySource::Discover => discover(&root, &*log)?,
            _ => None,
        };
        let description = match &settings.repositories {
            RepositorySource::Description(description) => Some(&**description),
            _ => discovered.as_ref(),
        };
        let set_up = description.map(|(configuration, options)| {
            // Whether the root file system is needed is decided below.
            let main = settings.overrides.main.clone();
            let selection =
                RepositorySelection { main, without_rootfs: true, ..Default::default() };
            clients.fetching(options, &store, &*log, |fetcher, _| {
                let done = fetcher.set_up(configuration, &selection);
                done.map_err(|error| Error::new(ErrorKind::SetUp, error))
            })
        });
        let set_up = set_up.transpose()?;
        let path = match &settings.repositories {
            RepositorySource::Configuration(path) => Some(path),
            _ => set_up.as_ref().map(|done| &done.path),
        };
        let mut overrides = settings.overrides.clone();
        if let RepositorySource::Directory = settings.repositories {
            overrides.workspace_root.get_or_insert_with(|| directory.clone());
        }
        overrides.root_places.extend(set_up.iter().flat_map(|done| done.derived.clone()));
        let file =
            path.map(|path| JsonFile::read(path, &*log)).transpose().map_err(Error::input)?;
        let (file, watchlist) = (file.as_ref().map(JsonFile::root), settings.watchlist.as_ref());
        let repositories =
            Repositories::configure(file, &overrides, &directory, watchlist, &store, &*log);
        let repositories = repositories.map_err(Error::input)?;

        let mut execution = settings.execution.clone();
        if let Some(usual) = &settings.rootfs_pin {
            let (file, options) = description.map_or((file, &**usual), |(configuration, own)| {
                (Some(configuration.file.root()), own)
            });
            if let Some(pin) = rootfs::find_pin(file, settings, &root, &*log)? {
                execution = clients.fetching(options, &store, &*log, |fetcher, store| {
                    rootfs::pinned(&pin, settings, fetcher, store, &*log)
                })?;
            }
        }
        let mut workspace = Self::new(repositories, store, clients, settings, execution, log)?;
        workspace.session.pins = set_up.iter().flat_map(|done| done.pins.clone()).collect();
        Ok(Self { directory, history: settings.keeps_history.then_some(root), ..workspace })
    }

    /// Opens repositories that lie in no workspace, such as those that a client has described.
    pub fn of_repositories(
        repositories: Repositories,
        store: Arc<Store>,
        settings: &Settings,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let clients =
            EndpointClients::new(&settings.endpoints, &store, &log).map_err(Error::input)?;
        Self::new(repositories, store, clients, settings, settings.execution.clone(), log)
    }

    fn new(
        repositories: Repositories,
        store: Arc<Store>,
        EndpointClients { remote, service }: EndpointClients,
        settings: &Settings,
        execution: RunnerSettings,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let repositories = Arc::new(repositories);
        let mut execution = RunnerSettings { remote, ..execution };
        execution.masked.extend(repositories.directories());
        let is_shared = settings.caches.actions && settings.endpoints.backend.is_local();
        // Without cached export targets, a build is one that may be asked about all of its actions.
        let defers_downloads = settings.caches.reads_targets;
        execution.remote_cache = (execution.remote_cache.filter(|_| is_shared))
            .map(|cache| RemoteCacheSettings { defers_downloads, ..cache });
        let runner = Arc::new(Runner::new(store.clone(), execution, log.clone())?);
        let delegate = service.map(|service| {
            ServeDelegate::new(
                service,
                repositories.clone(),
                &settings.endpoints.backend,
                log.clone(),
            )
        });
        let session = Session {
            delegate: delegate.transpose()?.map(Arc::new),
            cas: runner.cas(),
            overrides: Arc::new(settings.overrides.clone()),
            caches: settings.caches,
            evaluation: settings.evaluation,
            jobs: settings.jobs,
            shows_source_paths: settings.shows_source_paths,
            search_path: settings.search_path.as_slice().into(),
            ledger: Arc::default(),
            pins: Arc::default(),
            source_tree: settings.source_tree.as_deref().map(Into::into),
            log,
            store,
            repositories,
            runner,
        };
        let is_watched = settings.watchlist.is_some();
        let (directory, computed_roots) = Default::default();
        Ok(Self { session, directory, history: None, is_watched, computed_roots })
    }

    /// Works out the actions that a request needs. Only those of computed roots are run.
    pub fn analyse(&self, request: &Request) -> Result<Plan> {
        Ok(self.select(request)?.analyse()?.into_plan())
    }

    /// Plans to run one command on the files of the main repository, in the directory that was
    /// opened. That takes [`RepositorySource::Directory`].
    pub fn plan_command(&self, request: &CommandRequest) -> Result<Plan> {
        self.session.plan_command(request, &self.directory)
    }

    /// Finds the targets that a request names, as the first step of an analysis or of a query.
    pub fn select(&self, request: &Request) -> Result<Selection> {
        self.computed_roots()?;
        Selection::new(self.session.clone(), request)
    }

    /// Returns the definition and the tree of each derived root, which the first call computes.
    pub fn computed_roots(&self) -> Result<&[(String, Hash)]> {
        if let Some(roots) = self.computed_roots.get() {
            return Ok(roots);
        }
        let roots = computed::compute_roots(&self.session).map_err(Error::analysis)?;
        Ok(self.computed_roots.get_or_init(|| roots))
    }

    /// Carries out a plan. Each failure goes to the log and to the `observer` as it happens.
    pub fn build(&self, plan: &Plan, observer: Arc<dyn Observer>) -> Result<Build> {
        self.build_with(plan, None, observer)
    }

    /// If there are `tests`, what comes of the actions that may fail goes there and not to the log.
    pub(crate) fn build_with(
        &self,
        plan: &Plan,
        tests: Option<Arc<TestRuns>>,
        observer: Arc<dyn Observer>,
    ) -> Result<Build> {
        let session = &self.session;
        if self.is_watched {
            self.watch_sources(&plan.graph);
        }
        let recorder = self.recorder().map(Arc::new);
        let log = Arc::new(BuildLog::new(session, tests));
        // Export targets are built in full for the sake of the cache that they may go into.
        let exports = plan.exports.as_ref().filter(|_| session.caches.reads_targets);
        let build = |log: Arc<dyn Observer>| {
            let observers = Arc::new((observer.clone(), (recorder.clone(), log)));
            session.try_build(plan.graph.clone(), plan.goals(), exports, observers)
        };
        let finished = match &plan.supervisor {
            Some(supervisor) => supervisor.supervise(session, log, &build),
            None => build(log).inspect_err(|error| session.log_failure(error)),
        };
        if let Some(recorder) = recorder {
            let requested =
                plan.requested.as_ref().map(|name| label::show_json(name, &session.repositories));
            match (recorder.finish(&plan.graph, requested, finished.is_err()), &plan.supervisor) {
                (Ok(report), Some(supervisor)) => supervisor.explain(&report),
                (Ok(_), None) => {}
                (Err(error), _) => {
                    // A build that has failed has most likely said the same.
                    let level = if finished.is_err() { Level::Debug } else { Level::Warning };
                    let text = format!("This build is not on record for `why`: {error:#}");
                    session.log.message(level, &text);
                }
            }
        }
        Build::new(session.clone(), plan, finished?)
    }

    /// A build that ignores the cache has no cause but that, so it is not recorded.
    fn recorder(&self) -> Option<HistoryRecorder> {
        let Session { store, runner, repositories, caches, .. } = &self.session;
        let history =
            History::new(store.clone(), self.history.as_ref().filter(|_| caches.actions)?);
        Some(HistoryRecorder::new(
            history,
            runner.clone(),
            repositories.clone(),
            Arc::new(self.titles()),
        ))
    }

    /// A build does not so much as open the sources that it knows to be unchanged.
    fn watch_sources(&self, graph: &Graph) {
        for index in (0..graph.counts().artifacts as u32).map(ArtifactIndex) {
            if let Artifact::Local { repository, path } = graph.artifact(index)
                && let Some(directory) = self.repositories()[*repository].workspace.directory()
            {
                directory.watch(path);
            }
        }
    }

    /// From now on every action runs, whatever the action cache has.
    pub fn ignore_action_cache(&mut self) {
        self.session.caches.actions = false;
    }

    /// Returns what users call the actions of one graph.
    pub fn titles(&self) -> ActionTitles {
        let repositories = self.session.repositories.clone();
        ActionTitles::new(move |name| label::show_json(&reparse(name), &repositories))
    }

    /// Returns the targets that have failed at the serve endpoint so far, each with its log's id.
    pub fn serve_failures(&self) -> Value {
        self.session.delegate.as_deref().map_or(json!([]), ServeDelegate::failures)
    }

    pub fn repositories(&self) -> &Repositories {
        &self.session.repositories
    }

    pub fn runner(&self) -> &Runner {
        &self.session.runner
    }

    pub fn cas(&self) -> &Cas {
        &self.session.cas
    }
}

fn discover(root: &Path, log: &dyn Log) -> Result<Option<(ReposFile, FetchSettings)>> {
    let Some(path) = ReposFile::find(root) else { return Ok(None) };
    let file = JsonFile::read(&path, log).map_err(Error::input)?;
    Ok(Some((ReposFile { file, base: root.to_owned() }, FetchSettings::default())))
}

/// The clients of a workspace's endpoints. None of them connects before it is needed.
struct EndpointClients {
    remote: Option<Arc<RemoteExecutor>>,
    service: Option<ServeEndpoint>,
}

impl EndpointClients {
    fn new(endpoints: &Endpoints, store: &Arc<Store>, log: &Arc<dyn Log>) -> anyhow::Result<Self> {
        let Endpoints { backend, access, serve } = endpoints;
        if *backend == RemoteBackend::default() {
            return Ok(Self { remote: None, service: None });
        }
        let remote = RemoteExecutor::new(backend.clone(), access, store.clone(), log.clone())?;
        let service = serve.as_ref().zip(remote.cas.client.clone());
        let service = service
            .map(|(address, shared)| ServeEndpoint::new(address, access, shared, log.clone()));
        Ok(Self { service: service.transpose()?, remote: Some(Arc::new(remote)) })
    }

    /// Does `work` with a fetcher and the store that it fetches into.
    fn fetching<T>(
        &self,
        options: &FetchSettings,
        store: &Arc<Store>,
        log: &dyn Log,
        work: impl FnOnce(&Fetcher, &Arc<Store>) -> Result<T>,
    ) -> Result<T> {
        let mut options = options.clone();
        if self.service.is_none() {
            // Nobody could build from an absent root.
            options.absent = Some([].into());
        }
        // Roots have git ids, whatever the build has.
        let for_git = (store.scheme() != Scheme::Git).then(|| Store::open(store.build_root()));
        let for_git = for_git.transpose().map_err(|error| Error::new(ErrorKind::SetUp, error))?;
        let client = self.remote.as_ref().and_then(|remote| remote.cas.client.as_deref());
        let client = client.filter(|_| for_git.is_none());
        let store = for_git.map_or_else(|| store.clone(), Arc::new);
        let fetcher = Fetcher::new(&store, &options, log).with_endpoint(client);
        work(&fetcher.with_serve(self.service.as_ref()), &store)
    }
}
