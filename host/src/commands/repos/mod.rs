//! `repos`: adds, sets up, fetches, updates and composes the repositories of a `repos.json`.

mod add;
pub mod compose;
pub mod tasks;

use std::sync::Arc;

use belljar_report::Log;
use compose::Compose;
use tasks::ReposContext;

use crate::exit::{During, Outcome, ReposStage};
use crate::invocation::Context;
use crate::options::enclosing_workspace;
use crate::options::set_up::{SetUpInputs, SetUpOptions};
use crate::persona::{Dialect, Persona};

#[derive(clap::Subcommand)]
pub enum ReposCommand {
    /// Pin an archive or a git repository in repos.json, and bind it in the main repository
    Add(WithSetUpOptions<add::Add>),
    /// Fetch what is needed, and print the path of a configuration for -C
    Setup(WithSetUpOptions<tasks::MainRepository>),
    /// The same, but the main repository is whichever workspace the build is started in
    SetupEnv(WithSetUpOptions<tasks::MainRepository>),
    /// Put the archives into a distdir, for building offline
    Fetch(WithSetUpOptions<tasks::Fetch>),
    /// Print the configuration, with git repositories at the heads of their branches
    Update(WithSetUpOptions<tasks::Update>),
    /// Remove the roots that were not used since the last collection
    Gc(WithSetUpOptions<tasks::Collect>),
    #[command(flatten)]
    Compose(Compose),
}

#[derive(clap::Args)]
pub struct WithSetUpOptions<T: clap::Args> {
    #[command(flatten)]
    task: T,
    #[command(flatten)]
    flags: SetUpOptions,
}

impl ReposCommand {
    pub fn run(&self, context: &Context) -> Outcome {
        let log: &Arc<dyn Log> = &(context.console.clone() as _);
        match self {
            Self::Add(it) => it.run(log, |tasks, add| add.run(tasks)),
            Self::Setup(it) => it.run(log, |tasks, which| tasks.print_set_up(which, false)),
            Self::SetupEnv(it) => it.run(log, |tasks, which| tasks.print_set_up(which, true)),
            Self::Fetch(it) => it.run(log, |tasks, fetch| tasks.fetch(fetch)),
            Self::Update(it) => it.run(log, |tasks, update| tasks.update(update)),
            Self::Gc(it) => it.run(log, |tasks, collect| tasks.collect(collect)),
            Self::Compose(it) => it.clone().run(log, Persona::Belljar, Dialect::Either),
        }
    }
}

impl<T: clap::Args> WithSetUpOptions<T> {
    fn run(&self, log: &Arc<dyn Log>, work: impl FnOnce(&ReposContext, &T) -> Outcome) -> Outcome {
        let rc = self.flags.read_rc(enclosing_workspace(), log);
        let inputs =
            rc.and_then(|rc| SetUpInputs::new(self.flags.clone(), rc, sandbox_is_off(), log));
        let inputs = inputs.during(ReposStage::Configuration)?;
        let build_root = inputs.build_root(&inputs.rc.users()).during(ReposStage::Configuration)?;
        work(&ReposContext { inputs: &inputs, build_root, log }, &self.task)
    }
}

pub fn sandbox_is_off() -> bool {
    std::env::var_os("BELLJAR_SANDBOX").is_some_and(|level| level == "off")
}
