//! Repositories on the command line: `belljar repos`, the set-up before a build, and just-mr.

mod endpoints;
mod invocation_log;
mod just_mr;
mod launch;
mod options;
mod rc;
mod tasks;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use belljar_remote::client::RemoteClient;
use belljar_remote::serve::ServeEndpoint;
use belljar_report::{JsonFile, Level, Log};
use belljar_repos::{FetchSettings, Fetcher, ReposFile, RepositorySelection, SetupResult};
use belljar_store::{Scheme, Store};

pub use just_mr::run as just_mr;
pub use options::FetchOptions;
use options::{Choices, SetUpOptions};
use rc::Location;
pub use rc::Rc;
use tasks::Tasks;

use super::exit::{OrExit, Outcome};
use super::lock::Compose;
use super::persona::Persona;
use belljar_roots::{Overrides, find_workspace};

/// just-mr's exit codes. Each has the bit 64 set, which no code of a build has.
#[derive(Clone, Copy)]
enum Failure {
    Launch = 64,
    Other = 65,
    Usage = 67,
    Configuration = 68,
    Fetch = 69,
    Update = 70,
    SetUp = 71,
}

impl From<Failure> for u8 {
    fn from(failure: Failure) -> Self {
        failure as u8
    }
}

#[derive(clap::Subcommand)]
pub enum Repos {
    /// Fetch what is needed, and print the path of a configuration for -C
    Setup(With<tasks::Which>),
    /// The same, but the main repository is whichever workspace the build is started in
    SetupEnv(With<tasks::Which>),
    /// Put the archives into a distdir, for building offline
    Fetch(With<tasks::Fetch>),
    /// Print the configuration, with git repositories at the heads of their branches
    Update(With<tasks::Update>),
    /// Remove the roots that were not used since the last collection
    Gc(With<tasks::Collect>),
    #[command(flatten)]
    Compose(Compose),
}

#[derive(clap::Args)]
pub struct With<T: clap::Args> {
    #[command(flatten)]
    task: T,
    #[command(flatten)]
    flags: SetUpOptions,
}

impl Repos {
    pub fn run(&self, log: &Arc<dyn Log>) -> Outcome {
        match self {
            Self::Setup(command) => {
                command.run(log, |tasks, which| tasks.print_set_up(which, false))
            }
            Self::SetupEnv(command) => {
                command.run(log, |tasks, which| tasks.print_set_up(which, true))
            }
            Self::Fetch(command) => command.run(log, |tasks, fetch| tasks.fetch(fetch)),
            Self::Update(command) => command.run(log, |tasks, update| tasks.update(update)),
            Self::Gc(command) => command.run(log, |tasks, collect| tasks.collect(collect)),
            Self::Compose(command) => command.clone().run(log, Persona::Belljar),
        }
    }
}

impl<T: clap::Args> With<T> {
    fn run(&self, log: &Arc<dyn Log>, work: impl FnOnce(&Tasks<'_>, &T) -> Outcome) -> Outcome {
        let rc = self.flags.read_rc(find_workspace().ok(), log);
        let choices = rc.and_then(|rc| Choices::new(self.flags.clone(), rc, sandbox_is_off(), log));
        let choices = choices.or_exit(Failure::Configuration)?;
        let build_root = choices.build_root(&choices.rc.users()).or_exit(Failure::Configuration)?;
        work(&Tasks { choices: &choices, build_root, log }, &self.task)
    }
}

fn sandbox_is_off() -> bool {
    std::env::var_os("BELLJAR_SANDBOX").is_some_and(|level| level == "off")
}

/// The build root that the user's rc file names, so that all subcommands agree on it.
pub fn users_build_root() -> Result<Option<PathBuf>> {
    Ok(Rc::read(None, find_workspace().ok(), &Quiet)?.users().path(&["local build root"])?)
}

/// For reading the rc file ahead of the reading whose warnings are shown.
pub struct Quiet;

impl Log for Quiet {
    fn message(&self, _: Level, _: &str) {}
}

/// A build that is not given a configuration.
pub struct Unconfigured<'a> {
    pub fetch: &'a FetchOptions,
    pub overrides: Overrides,
    pub sandbox_is_off: bool,
}

impl Unconfigured<'_> {
    /// Sets up the workspace's repositories, if it describes any.
    pub fn set_up(
        &self,
        store: &Store,
        client: Option<&RemoteClient>,
        service: Option<&ServeEndpoint>,
        log: &dyn Log,
    ) -> Outcome<Option<SetupResult>> {
        let found = self.inputs(log).or_exit(Failure::Configuration)?;
        let Some((configuration, mut options)) = found else { return Ok(None) };
        if service.is_none() {
            // Nobody could build from an absent root.
            options.absent = Some([].into());
        }
        let selection = RepositorySelection {
            main: self.overrides.main.clone(),
            ..RepositorySelection::default()
        };
        // Roots have git ids, whatever the build has.
        let for_git = (store.scheme() != Scheme::Git).then(|| Store::open(store.build_root()));
        let for_git = for_git.transpose().or_exit(Failure::Other)?;
        let repositories = Fetcher::new(for_git.as_ref().unwrap_or(store), &options, log);
        let repositories =
            repositories.with_endpoint(client.filter(|_| for_git.is_none())).with_serve(service);
        repositories.set_up(&configuration, &selection).map(Some).or_exit(Failure::SetUp)
    }

    /// What `just-mr` would put before the user's own arguments, because of the rc file.
    pub fn default_arguments(&self, subcommand: &str, log: &dyn Log) -> Outcome<Vec<OsString>> {
        let gather = || {
            let choices = self.choices(&Quiet)?;
            let mut arguments = launch::Arguments::default();
            choices.pass_endpoint(&mut arguments, log)?;
            arguments.option("-R", choices.serve(log)?.remote_serve_address);
            choices.pass_dispatch(&mut arguments, log)?;
            arguments.option("--local-build-root", choices.build_root(&choices.rc.users()).ok());
            arguments.option("-c", choices.rc.first_file(&["just files", "config"])?);
            arguments.option("-L", [serde_json::to_string(&choices.launcher(&choices.rc)?)?]);
            arguments.0.extend(choices.arguments_for(subcommand, log)?.into_iter().map(Into::into));
            anyhow::Ok(arguments.0)
        };
        gather().or_exit(Failure::Configuration)
    }

    /// The workspace's `repos.json`, if it has one.
    pub fn configuration_file(&self) -> Outcome<Option<PathBuf>> {
        let candidates = self.choices(&Quiet).and_then(|choices| choices.lookup_order());
        let found = in_workspace(candidates.or_exit(Failure::Configuration)?);
        Ok(found.map(|found| found.path))
    }

    fn choices(&self, log: &dyn Log) -> Result<Choices> {
        let workspace = match &self.overrides.workspace_root {
            Some(path) => Path::new(".").join(path).canonicalize().ok(),
            None => find_workspace().ok(),
        };
        let flags = SetUpOptions::with(self.fetch.clone());
        let rc = flags.read_rc(workspace, log)?;
        // The build itself warns about the user's settings.
        Choices::new(flags, rc, self.sandbox_is_off, &Quiet)
    }

    fn inputs(&self, log: &dyn Log) -> Result<Option<(ReposFile, FetchSettings)>> {
        let choices = self.choices(log)?;
        let Some(found) = in_workspace(choices.lookup_order()?) else { return Ok(None) };
        let configuration = ReposFile { file: JsonFile::read(&found.path, log)?, base: found.base };
        Ok(Some((configuration, choices.options(log)?)))
    }
}

fn in_workspace(candidates: Vec<Location>) -> Option<Location> {
    candidates.into_iter().find(|it| it.in_workspace && it.path.is_file())
}
