//! The front end for a Ninja build directory, as CMake, Meson and GN generate one.

pub mod clean;
mod generator;
mod ledger;
mod lowering;
mod manifest;
mod missing;
mod placement;
mod planner;
mod removals;
mod status;
mod supervision;
mod survey;
mod unconfined;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use belljar_analysis::EvaluatorLimits;
use belljar_analysis::ninja::NinjaParser;
pub use belljar_analysis::ninja::{Node, Step};
use belljar_executor::SandboxLevel;
use belljar_report::{Diagnostic, Log};
use belljar_roots::MainOverrides;
use belljar_store::{Store, UpwardLinks};
use indexmap::IndexSet;

use self::generator::GeneratorPaths;
pub use self::generator::is_part_of_configuring;
use self::ledger::Ledger;
pub use self::lowering::is_passed;
pub use self::manifest::{Manifest, StepId};
use self::placement::written_files;
use self::planner::Planner;
pub use self::status::{StepReport, StepStatus};
use crate::error::{Error, Result};
use crate::plan::Plan;
use crate::settings::{Caches, RepositorySource, Settings};
use crate::workspace::Workspace;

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
