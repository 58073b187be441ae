//! The front end for a Ninja build directory, as CMake, Meson and GN generate one.
//!
//! A graph is fixed before it is built, but three things in a manifest are not: the manifest may
//! have to be regenerated, a dyndep file adds edges, and an unconfined step may change any file. So
//! planning builds what those need first, each time with a graph of its own. A step is taken
//! once: later graphs have only its result.

pub mod clean;
mod generator;
mod ledger;
mod lowering;
mod manifest;
mod missing;
mod placement;
mod status;
mod supervision;
mod survey;
mod unconfined;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use belljar_analysis::ninja::NinjaParser;
pub use belljar_analysis::ninja::{Node, Step};
use belljar_analysis::{EvaluatorLimits, TargetName};
use belljar_base::key::KeyEncoder;
use belljar_executor::SandboxLevel;
use belljar_graph::{SnapshotId, Staged};
use belljar_report::{Diagnostic, Log};
use belljar_roots::MainOverrides;
use belljar_store::{Store, UpwardLinks};
use indexmap::IndexSet;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use serde_json::json;

use self::generator::GeneratorPaths;
pub use self::generator::is_part_of_configuring;
use self::ledger::Ledger;
use self::lowering::Lowering;
pub use self::lowering::is_passed;
pub use self::manifest::{Manifest, StepId};
use self::placement::written_files;
pub use self::status::{StepReport, StepStatus};
use self::supervision::{EarlierBuilds, PlannedSteps};
use self::survey::Survey;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Plan, PlannedTarget};
use crate::settings::{Caches, RepositorySource, Settings};
use crate::workspace::Workspace;

/// A manifest may regenerate itself this many times in a row.
const MAX_REGENERATIONS: usize = 100;

/// Each confined step has this variable. A Ninja that the step starts can make no sandbox of its
/// own, and needs none.
pub const IN_STEP_VARIABLE: &str = "BELLJAR_IN_STEP";

#[derive(Clone, Default)]
pub struct NinjaRequest {
    /// Without any, the manifest's default targets are built.
    pub targets: Vec<String>,
    /// The steps of these targets run on the host, in every build that needs them.
    pub unconfined: Vec<String>,
    /// If this is set, a missing dependency is an error.
    pub has_strict_deps: bool,
    /// If this is set, no unconfined step is run. The settings say the same for the others.
    pub is_dry_run: bool,
    /// If this is set, naming a target lets no step run unconfined, as when a stranger has chosen it.
    pub confines_targets: bool,
    /// Confined steps get these variables.
    pub environment: BTreeMap<String, String>,
    /// If there is one, steps are reported here and not in the log.
    pub status: Option<Arc<dyn StepStatus>>,
}

/// A build directory with its parsed manifest.
pub struct BuildDirectory {
    manifest: Arc<Manifest>,
    parser: NinjaParser,
    file: String,
    source: Option<PathBuf>,
    log: Arc<dyn Log>,
}

impl BuildDirectory {
    /// Parses the manifest `file` in `directory`, which messages call `shown`.
    pub fn open(
        directory: &Path,
        shown: &Path,
        file: &str,
        limits: EvaluatorLimits,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let real =
            directory.canonicalize().with_context(|| format!("cannot open {}", shown.display()));
        let real = real.map_err(Error::input)?;
        let GeneratorPaths { source, build } = GeneratorPaths::of(&real);
        let mut parser = NinjaParser::new(&real, shown, limits)?;
        let manifest = Manifest::parse(&mut parser, file, &real, build.as_deref(), &*log);
        let manifest = Arc::new(manifest.map_err(Error::analysis)?);
        Ok(Self { manifest, parser, file: file.into(), source, log })
    }

    pub fn manifest(&self) -> Arc<Manifest> {
        self.manifest.clone()
    }

    /// Returns what the depfile of a step's latest result names, if the `store` has one. Builds do
    /// not need that, but tools ask Ninja for it.
    pub fn discovered_inputs(
        &mut self,
        store: &Store,
    ) -> impl FnMut(StepId) -> Option<Vec<String>> {
        let Self { manifest, parser, .. } = self;
        let ledger = Ledger::load(&manifest.directory);
        move |step| {
            let result = ledger.steps.get(manifest.name(step))?.parse().ok()?;
            let depfile = manifest.inner(&manifest.steps[step].depfile)?;
            let (hash, kind) = *written_files(store, result).ok()?.get(Path::new(&depfile))?;
            let paths = parser.depfile(store.file(hash, kind).ok()?.to_str()?).ok()?;
            let paths = paths.iter().map(|path| belljar_path::normalise(path).into_owned());
            Some(paths.collect::<IndexSet<_>>().into_iter().collect())
        }
    }

    /// Opens the workspace in which this directory's plans are built. It has a history of its own.
    pub fn workspace(
        &self,
        working_directory: &Path,
        store: Arc<Store>,
        settings: &Settings,
    ) -> Result<Workspace> {
        if settings.execution.level != SandboxLevel::Strict
            || settings.endpoints.backend.address.is_some()
        {
            let refusal = "steps name the build directory's real path, which only the strict sandbox can give them";
            let help =
                "leave out --sandbox, BELLJAR_SANDBOX and any endpoint, or build with Ninja itself";
            return Err(Error::request(Diagnostic::new(refusal).help(help)));
        }
        if settings.watchlist.is_some() {
            return Err(Error::request(Diagnostic::new(
                "--watch cannot follow the sources of a manifest",
            )));
        }
        let Manifest { directory, alias, .. } = &*self.manifest;
        let mut execution = settings.execution.clone();
        execution.may_fall_back = false;
        execution.upward_links = UpwardLinks::Keep;
        execution.root = Some(directory.clone());
        execution.exposed.extend(self.source.clone());
        execution.shims.extend(alias.clone().map(|alias| (alias, directory.clone())));
        let Caches { actions, last_build, .. } = settings.caches;
        let settings = Settings {
            repositories: RepositorySource::None,
            source_tree: self.source.as_ref().and_then(|path| path.canonicalize().ok()),
            rootfs_pin: settings.rootfs_pin.clone(),
            overrides: MainOverrides {
                workspace_root: Some(directory.clone()),
                ..Default::default()
            },
            caches: Caches { actions, last_build, ..Caches::NONE },
            shows_source_paths: false,
            keeps_history: settings.keeps_history,
            execution,
            evaluation: settings.evaluation,
            jobs: settings.jobs,
            search_path: settings.search_path.clone(),
            ..Settings::default()
        };
        Workspace::open(working_directory, store, &settings, self.log.clone())
    }

    /// Plans the confined steps of a request, after running the unconfined ones and all that they need.
    ///
    /// Building the plan fails with [`Error::is_plan_outdated`] if a step lacks an edge. The next
    /// plan has that edge.
    pub fn plan(&mut self, workspace: &Workspace, request: &NinjaRequest) -> Result<Plan> {
        let mut planner = Planner::new(self, Some(workspace), request);
        let goals = planner.goals()?;
        let order = planner.prepare(&goals)?;
        // An audit or a statement of provenance needs the action of every step.
        planner.forget_results();
        planner.plan(workspace, &order)
    }

    /// Carries out a whole request. Without a `workspace`, every step runs unconfined.
    pub fn build(&mut self, workspace: Option<&Workspace>, request: &NinjaRequest) -> Result {
        let mut planner = Planner::new(self, workspace, request);
        let goals = planner.goals()?;
        planner.reach(&goals)
    }
}

/// The progress of one request.
struct Planner<'a> {
    directory: &'a mut BuildDirectory,
    workspace: Option<&'a Workspace>,
    request: &'a NinjaRequest,
    unconfined: FxHashSet<StepId>,
    /// These unconfined steps run even if the times of their files say that they need not.
    forced: FxHashSet<StepId>,
    done: FxHashSet<StepId>,
    earlier: Arc<Mutex<EarlierBuilds>>,
    has_run_unconfined: bool,
    /// The ledger is read again only after a step has been taken.
    ledger: OnceCell<Ledger>,
}

impl<'a> Planner<'a> {
    fn new(
        directory: &'a mut BuildDirectory,
        workspace: Option<&'a Workspace>,
        request: &'a NinjaRequest,
    ) -> Self {
        let (unconfined, forced, done, earlier, ledger) = Default::default();
        Self {
            directory,
            workspace,
            request,
            unconfined,
            forced,
            done,
            earlier,
            has_run_unconfined: false,
            ledger,
        }
    }

    /// Brings the manifest up to date, and finds the request's targets in it.
    fn goals(&mut self) -> Result<Vec<Node>> {
        self.regenerate()?;
        let manifest = &*self.directory.manifest;
        let goals = manifest.targets(&self.request.targets).map_err(Error::analysis)?;
        if !self.request.targets.is_empty() && !self.request.confines_targets {
            self.unconfined.extend(unconfined::requested_steps(manifest, &goals));
        }
        Ok(goals)
    }

    fn regenerate(&mut self) -> Result {
        let path = self.directory.manifest.directory.join(&self.directory.file);
        let time = || path.metadata().and_then(|status| status.modified()).ok();
        for _ in 0..MAX_REGENERATIONS {
            let (file, before) = (self.begin(), time());
            self.reach(file.as_slice())?;
            let has_changed = time() != before;
            if std::mem::take(&mut self.has_run_unconfined) || has_changed {
                let BuildDirectory { manifest, parser, file, log, .. } = &mut *self.directory;
                let Manifest { directory, alias, .. } = &**manifest;
                let again = Manifest::parse(parser, file, directory, alias.as_deref(), &**log);
                *manifest = Arc::new(again.map_err(Error::analysis)?);
                if has_changed {
                    continue;
                }
                let file = self.begin();
                self.done.extend(unconfined::generator_steps(&self.directory.manifest, file));
            }
            return Ok(());
        }
        let file = &self.directory.file;
        let error = format!("manifest '{file}' still dirty after {MAX_REGENERATIONS} tries");
        Err(Error::analysis(Diagnostic::new(error).help("is the time of an input in the future?")))
    }

    /// Starts afresh on the manifest as it is now, and returns its own file if a step makes that.
    fn begin(&mut self) -> Option<Node> {
        let manifest = &*self.directory.manifest;
        let file =
            manifest.find(&self.directory.file).filter(|it| manifest.producer(*it).is_some());
        // The same names are given to every build, so one that this manifest lacks is no mistake.
        let named = self.request.unconfined.iter().filter_map(|name| manifest.find(name));
        self.forced = named.flat_map(|node| unconfined::steps_named_by(manifest, node)).collect();
        self.unconfined = match self.workspace {
            Some(_) => {
                unconfined::generator_steps(manifest, file).chain(self.forced.clone()).collect()
            }
            None => (0..manifest.steps.len()).filter(|step| !manifest.is_phony(*step)).collect(),
        };
        self.done.clear();
        self.forget_results();
        file
    }

    /// Has the confined steps taken again.
    fn forget_results(&mut self) {
        self.done.retain(|step| self.unconfined.contains(step));
        self.earlier.lock().results.clear();
    }

    /// Takes all the steps that `goals` need.
    fn reach(&mut self, goals: &[Node]) -> Result {
        loop {
            let order = self.prepare(goals)?;
            if self.try_build(&order)? {
                return Ok(());
            }
        }
    }

    /// Loads the dyndep files and runs the unconfined steps that `goals` need. Returns all the steps
    /// that they need, in order.
    fn prepare(&mut self, goals: &[Node]) -> Result<Vec<StepId>> {
        loop {
            self.add_learnt_edges();
            let manifest = self.directory.manifest.clone();
            let order = manifest.order_with_validations(goals).map_err(Error::analysis)?;
            let Some(first) = order.iter().position(|step| self.is_pending(*step)) else {
                manifest.require_sources(goals, &order).map_err(Error::analysis)?;
                return Ok(order);
            };
            if manifest.steps[order[first]].dyndep.is_some() {
                let files = self.available_dyndep_files(&order);
                if self.try_build(&manifest.order(&files).map_err(Error::analysis)?)? {
                    drop(manifest);
                    let BuildDirectory { manifest, parser, .. } = &mut *self.directory;
                    let manifest = Arc::make_mut(manifest);
                    for file in files {
                        if self.request.is_dry_run && !manifest.exists(file) {
                            manifest.skip_dyndep(file);
                        } else {
                            manifest.load_dyndep(file, parser).map_err(Error::analysis)?;
                        }
                    }
                }
            // This takes the targets that were named earlier too, as `all` in `all test`.
            } else if self.try_build(&order[..first])? {
                let is_left =
                    |step: &&StepId| !self.done.contains(step) && !manifest.is_phony(**step);
                self.run_unconfined(order[first], order[first..].iter().filter(is_left).count())?;
            }
        }
    }

    fn is_pending(&self, step: StepId) -> bool {
        self.directory.manifest.steps[step].dyndep.is_some()
            || (self.unconfined.contains(&step) && !self.done.contains(&step))
    }

    /// Returns the dyndep files of these steps that can be made without any pending step.
    fn available_dyndep_files(&self, order: &[StepId]) -> Vec<Node> {
        let (manifest, mut blocked) = (&self.directory.manifest, FxHashSet::default());
        let mut files = Vec::new();
        for &step in order {
            let is_free =
                |file: &Node| manifest.producer(*file).is_none_or(|it| !blocked.contains(&it));
            files.extend(manifest.steps[step].dyndep.filter(is_free));
            if self.is_pending(step) || manifest.needs(step).any(|need| blocked.contains(&need)) {
                blocked.insert(step);
            }
        }
        files.sort_unstable();
        files.dedup();
        files
    }

    fn add_learnt_edges(&mut self) {
        if self.workspace.is_none() || self.request.has_strict_deps {
            return;
        }
        let manifest = &mut self.directory.manifest;
        let ledger = self.ledger.get_or_init(|| Ledger::load(&manifest.directory));
        for edge in &ledger.edges {
            if !manifest.learnt.contains(edge)
                && let Some((consumer, producer)) = missing::ends(manifest, ledger, edge)
            {
                Arc::make_mut(manifest).learn(consumer, producer, edge.clone());
            }
        }
    }

    /// Builds the confined ones among `steps`. Returns `false` if that has shown an edge to be
    /// missing, so that their order has to be worked out again.
    fn try_build(&mut self, steps: &[StepId]) -> Result<bool> {
        let is_left = |step: &StepId| self.is_confined(*step) && !self.done.contains(step);
        let Some(workspace) = self.workspace.filter(|_| steps.iter().any(is_left)) else {
            return Ok(true);
        };
        self.directory.manifest.require_sources(&[], steps).map_err(Error::analysis)?;
        match workspace.build(&self.plan(workspace, steps)?, Arc::new(())) {
            Err(error) if error.is_plan_outdated() => {
                self.forget_results();
                Ok(false)
            }
            Err(error) if !(self.request.is_dry_run && error.kind() == ErrorKind::Build) => {
                Err(error)
            }
            _ => {
                self.done.extend(steps);
                Ok(true)
            }
        }
    }

    fn is_confined(&self, step: StepId) -> bool {
        !self.directory.manifest.is_phony(step) && !self.unconfined.contains(&step)
    }

    /// `left` counts this step and those after it.
    fn run_unconfined(&mut self, step: StepId, left: usize) -> Result {
        let BuildDirectory { manifest, parser, log, .. } = &mut *self.directory;
        manifest.require_sources(&[], &[step]).map_err(Error::analysis)?;
        self.done.insert(step);
        if !self.forced.contains(&step)
            && !unconfined::is_outdated(manifest, step, parser).map_err(Error::analysis)?
        {
            return Ok(());
        }
        let report = StepReport::of(manifest, step);
        match &self.request.status {
            Some(status) => {
                status.expect(left);
                status.start_unconfined(&report);
            }
            None => log.info(&format!("Running unconfined: {}", report.description)),
        }
        if self.request.is_dry_run {
            return Ok(());
        }
        let has_succeeded = unconfined::run(manifest, step)?;
        self.has_run_unconfined = true;
        self.ledger.take();
        if let Some(workspace) = self.workspace {
            workspace.runner().host_files().look_again();
        }
        match &self.request.status {
            _ if has_succeeded => Ok(()),
            Some(status) => {
                status.fail_unconfined(&report);
                Err(Error::logged(ErrorKind::Build))
            }
            None => {
                let error = Diagnostic::new("an unconfined step has failed")
                    .label(manifest.place(step), "");
                Err(Error::new(ErrorKind::Build, error.note(format!("command {}", report.command))))
            }
        }
    }

    fn plan(&mut self, workspace: &Workspace, order: &[StepId]) -> Result<Plan> {
        let (manifest, request) = (&self.directory.manifest, self.request);
        let store = &workspace.session.store;
        let mut ledger = self.ledger.take().unwrap_or_else(|| Ledger::load(&manifest.directory));
        ledger.edges.retain(|_| !request.has_strict_deps);
        let survey = Survey::take(manifest, &self.unconfined, &ledger, store.build_root())?;
        let mut environment = request.environment.clone();
        environment.entry("HOME".into()).or_insert("/tmp".into());
        environment.insert(IN_STEP_VARIABLE.into(), "1".into());
        let environment = Vec::from_iter(environment);
        let mut lowering = Lowering::new(
            manifest,
            &survey,
            &environment,
            workspace.repositories(),
            store.scheme(),
        );
        for step in order.iter().filter(|step| self.is_confined(**step)) {
            match self.earlier.lock().results.get(step) {
                Some(result) => lowering.add_finished(*step, result.tree),
                None => lowering.add(*step).map_err(Error::analysis)?,
            }
        }
        let (mut graph, results, steps) = lowering.finish();
        let checksum = graph.fingerprint();
        if let Some(last) = order.last().filter(|_| workspace.session.caches.last_build) {
            let directory = manifest.directory.as_os_str().as_encoded_bytes();
            let name = KeyEncoder::new("manifest 1").field(directory).field(manifest.name(*last));
            graph.saved_as = Some(SnapshotId { name: name.finish().into(), checksum });
        }
        let planned = PlannedSteps {
            manifest: manifest.clone(),
            earlier: self.earlier.clone(),
            has_strict_deps: request.has_strict_deps,
            status: request.status.clone(),
            survey,
            ledger,
            steps,
            checksum,
        };
        let (repository, name) = (workspace.repositories().main, self.directory.file.clone());
        let requested = json!(["@", workspace.repositories()[repository].name, "", name]);
        let title = json!([requested, {}]).to_string();
        let artifacts: Staged = results.map(|tree| (".".into(), tree)).into_iter().collect();
        Ok(Plan {
            supervisor: Some(Box::new(Arc::new(planned))),
            requested: Some(requested),
            target: Some(PlannedTarget {
                name: TargetName { repository, module: String::new(), name },
                configuration: "{}".into(),
                action_input: None,
                command: None,
                ninja_targets: Some(request.targets.clone()),
            }),
            ..Plan::new(Arc::new(graph), artifacts, title)
        })
    }
}
