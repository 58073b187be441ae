//! The options that say how a workspace is opened and built in.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_build::RunnerSettings;
use belljar_driver::{Caches, Error, RepositorySource, Settings};
use belljar_report::{JsonFile, Log, Silent};
use belljar_repos::ReposFile;
use belljar_roots::MainOverrides;
use clap::Args;

use super::execution::{EvaluationOptions, ExecutionOptions, Sandbox};
use super::rc::RcLocation;
use super::remote::RemoteOptions;
use super::set_up::{FetchOptions, SetUpInputs, SetUpOptions};
use super::store::StoreOptions;
use super::{enclosing_workspace, search_path, working_directory};
use crate::exit::{During, Outcome, ReposStage};
use crate::persona::Persona;

#[derive(Args)]
pub struct WorkspaceOptions {
    /// Write what was done, and how long it took, as JSON
    #[arg(long, value_name = "PATH")]
    pub profile: Option<PathBuf>,

    /// Write the definition and tree of each computed root as JSON
    #[arg(long, value_name = "PATH")]
    pub dump_computed_roots: Option<PathBuf>,

    /// Write the targets that failed at the serve endpoint, and the ids of their logs, as JSON
    #[arg(long, value_name = "PATH")]
    pub serve_errors_log: Option<PathBuf>,

    #[command(flatten)]
    pub store: StoreOptions,
    #[command(flatten)]
    repository: RepositoryOptions,
    #[command(flatten)]
    fetch: FetchOptions,
    #[command(flatten)]
    descriptions: DescriptionOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    pub remote: RemoteOptions,
    #[command(flatten)]
    evaluation: EvaluationOptions,
    #[command(flatten)]
    pub follow: FollowOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Following a build")]
pub struct FollowOptions {
    /// Start again whenever a source or a description has changed
    #[arg(long)]
    pub watch: bool,

    /// Write when each action ran, for Perfetto, and show the critical path
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Log the command of each action
    #[arg(short, long)]
    pub verbose: bool,
}

/// Refuses `--trace`, for a command that builds nothing.
pub fn no_trace(option: clap::Arg) -> clap::Arg {
    option
        .hide(true)
        .value_parser(|_: &str| Err::<PathBuf, _>("no action is run, so there is nothing to trace"))
}

impl WorkspaceOptions {
    pub fn settings(&self, persona: Persona, caches: Caches, log: &dyn Log) -> Outcome<Settings> {
        let description = self.sets_up(persona).then(|| self.description(log));
        let description = description.transpose().during(ReposStage::Configuration)?.flatten();
        self.settings_with(description, persona, caches, log)
    }

    /// Returns the settings for these `repositories`, or else for those of `-C`.
    pub fn settings_with(
        &self,
        repositories: Option<RepositorySource>,
        persona: Persona,
        caches: Caches,
        log: &dyn Log,
    ) -> Outcome<Settings> {
        let mut settings = self.repository.settings(Some(&self.remote), &self.execution, log)?;
        persona.restrict(&mut settings.execution);
        if let (Some(RepositorySource::Directory), Some(options)) =
            (&repositories, &mut settings.rootfs_pin)
        {
            let own = self.inputs(log).and_then(|inputs| inputs.fetch_settings(log));
            **options = own.during(ReposStage::Configuration)?;
        }
        Ok(Settings {
            repositories: repositories.unwrap_or(settings.repositories),
            overrides: self.repository.overrides(&self.descriptions),
            evaluation: self.evaluation.settings(),
            caches,
            keeps_history: true,
            shows_source_paths: persona == Persona::Belljar,
            ..settings
        })
    }

    /// Returns what `just-mr` would put before the user's own arguments, because of the rc file.
    pub fn default_arguments(
        &self,
        persona: Persona,
        command: &str,
        log: &dyn Log,
    ) -> Outcome<Vec<OsString>> {
        if !self.sets_up(persona) {
            return Ok(Vec::new());
        }
        let arguments =
            self.inputs(&Silent).and_then(|inputs| inputs.default_arguments(command, log));
        arguments.during(ReposStage::Configuration)
    }

    /// Returns the file of `-C`, or else the workspace's `repos.json` if it has one.
    pub fn repositories_file(&self) -> Outcome<Option<PathBuf>> {
        if let Some(path) = &self.repository.repository_config {
            return Ok(Some(path.clone()));
        }
        let found = self.inputs(&Silent).and_then(|inputs| find_description(&inputs));
        Ok(found.during(ReposStage::Configuration)?.map(|found| found.path))
    }

    /// Whether belljar is to do what `just-mr` does before a build.
    fn sets_up(&self, persona: Persona) -> bool {
        persona == Persona::Belljar && self.repository.repository_config.is_none()
    }

    fn description(&self, log: &dyn Log) -> Result<Option<RepositorySource>> {
        let inputs = self.inputs(log)?;
        let Some(RcLocation { path, base, .. }) = find_description(&inputs)? else {
            return Ok(None);
        };
        let configuration = ReposFile { file: JsonFile::read(&path, log)?, base };
        Ok(Some(RepositorySource::Description((configuration, inputs.fetch_settings(log)?).into())))
    }

    fn inputs(&self, log: &dyn Log) -> Result<SetUpInputs> {
        let workspace = match &self.repository.workspace_root {
            Some(path) => Path::new(".").join(path).canonicalize().ok(),
            None => enclosing_workspace(),
        };
        let flags = SetUpOptions::with(self.fetch.clone());
        let rc = flags.read_rc(workspace, log)?;
        // The build itself warns about the user's settings.
        SetUpInputs::new(flags, rc, self.execution.sandbox == Sandbox::Off, &Silent)
    }
}

fn find_description(inputs: &SetUpInputs) -> Result<Option<RcLocation>> {
    Ok(inputs.lookup_order()?.into_iter().find(|it| it.in_workspace && it.path.is_file()))
}

#[derive(Args)]
#[command(next_help_heading = "Repositories")]
pub struct RepositoryOptions {
    /// The file that defines the repositories and their bindings
    #[arg(short = 'C', long, value_name = "PATH")]
    pub repository_config: Option<PathBuf>,

    /// The repository that the target is in
    #[arg(long, value_name = "NAME")]
    pub main: Option<String>,

    /// The main repository's sources [default: the nearest directory with ROOT, WORKSPACE or .git]
    #[arg(short, long, value_name = "PATH")]
    pub workspace_root: Option<PathBuf>,
}

#[derive(Args, Default)]
#[command(next_help_heading = "Repositories")]
pub struct DescriptionOptions {
    /// Where the main repository's targets files are [default: the workspace root]
    #[arg(long, value_name = "PATH")]
    target_root: Option<PathBuf>,

    /// Where its rules files are [default: the target root]
    #[arg(long, value_name = "PATH")]
    rule_root: Option<PathBuf>,

    /// Where its expressions files are [default: the rule root]
    #[arg(long, value_name = "PATH")]
    expression_root: Option<PathBuf>,

    /// What its targets files are called [default: TARGETS]
    #[arg(long, value_name = "NAME")]
    target_file_name: Option<String>,

    /// What its rules files are called [default: RULES]
    #[arg(long, value_name = "NAME")]
    rule_file_name: Option<String>,

    /// What its expressions files are called [default: EXPRESSIONS]
    #[arg(long, value_name = "NAME")]
    expression_file_name: Option<String>,
}

impl RepositoryOptions {
    /// Returns the settings for a build that sets nothing up, analyses nothing and keeps no history.
    pub fn settings(
        &self,
        remote: Option<&RemoteOptions>,
        execution: &ExecutionOptions,
        log: &dyn Log,
    ) -> Outcome<Settings> {
        let endpoints = remote.map(|remote| remote.endpoints(log)).transpose();
        let endpoints = endpoints.map_err(Error::input)?.unwrap_or_default();
        if endpoints.backend.address.is_some() {
            execution.refuse_local_options().map_err(Error::request)?;
        }
        // This is not the main repository's root: a project chooses that, and could claim another's grants.
        let workspace = self.workspace_root.clone().or_else(enclosing_workspace);
        let cache = remote.map(|remote| remote.cache(&endpoints, workspace.as_deref(), log));
        let mut runner = execution.settings(workspace.as_deref(), log)?;
        if endpoints.backend.address.is_some() {
            // Like the other settings for the sandbox, it is for actions that run here.
            runner.rootfs = None;
        }
        let named = self.repository_config.clone().map(RepositorySource::Configuration);
        Ok(Settings {
            repositories: named.unwrap_or(RepositorySource::None),
            overrides: self.overrides(&DescriptionOptions::default()),
            execution: RunnerSettings { remote_cache: cache.transpose()?.flatten(), ..runner },
            rootfs_pin: (!execution.no_rootfs).then(Box::default),
            endpoints,
            jobs: execution.jobs(),
            caches: Caches::TARGETS,
            keeps_history: false,
            shows_source_paths: false,
            search_path: search_path(),
            ..Settings::default()
        })
    }

    /// Returns the directory whose history a build belongs to.
    pub fn workspace(&self) -> Result<PathBuf> {
        Ok(belljar_driver::workspace_root(&working_directory()?, self.workspace_root.as_deref()))
    }

    pub fn overrides(&self, of: &DescriptionOptions) -> MainOverrides {
        MainOverrides {
            main: self.main.clone(),
            root_places: Vec::new(),
            workspace_root: self.workspace_root.clone(),
            roots: [&of.target_root, &of.rule_root, &of.expression_root].map(Clone::clone),
            file_names: [&of.target_file_name, &of.rule_file_name, &of.expression_file_name]
                .map(Clone::clone),
        }
    }
}
