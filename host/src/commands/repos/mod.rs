//! `repos`: adds, sets up, fetches, updates and composes the repositories of a `repos.json`.

mod add;
pub mod compose;
pub mod tasks;

use std::sync::Arc;

use belljar_report::Log;

use crate::exit::{During, Outcome, ReposStage};
use crate::invocation::Context;
use crate::options::enclosing_workspace;
use crate::options::set_up::{SetUpInputs, SetUpOptions};
use crate::persona::{Dialect, Persona};
use compose::Compose;
use tasks::Tasks;

#[derive(clap::Subcommand)]
pub enum ReposCommand {
    /// Pin an archive or a git repository in repos.json, and bind it in the main repository
    Add(With<add::Add>),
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

impl ReposCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        let log: &Arc<dyn Log> = &(context.console.clone() as _);
        match self {
            Self::Add(command) => command.run(log, |tasks, add| add.run(tasks)),
            Self::Setup(command) => {
                command.run(log, |tasks, which| tasks.print_set_up(which, false))
            }
            Self::SetupEnv(command) => {
                command.run(log, |tasks, which| tasks.print_set_up(which, true))
            }
            Self::Fetch(command) => command.run(log, |tasks, fetch| tasks.fetch(fetch)),
            Self::Update(command) => command.run(log, |tasks, update| tasks.update(update)),
            Self::Gc(command) => command.run(log, |tasks, collect| tasks.collect(collect)),
            Self::Compose(command) => command.clone().run(log, Persona::Belljar, Dialect::Either),
        }
    }
}

impl<T: clap::Args> With<T> {
    fn run(&self, log: &Arc<dyn Log>, work: impl FnOnce(&Tasks<'_>, &T) -> Outcome) -> Outcome {
        let rc = self.flags.read_rc(enclosing_workspace(), log);
        let choices =
            rc.and_then(|rc| SetUpInputs::new(self.flags.clone(), rc, sandbox_is_off(), log));
        let choices = choices.during(ReposStage::Configuration)?;
        let build_root =
            choices.build_root(&choices.rc.users()).during(ReposStage::Configuration)?;
        work(&Tasks { choices: &choices, build_root, log }, &self.task)
    }
}

pub fn sandbox_is_off() -> bool {
    std::env::var_os("BELLJAR_SANDBOX").is_some_and(|level| level == "off")
}
