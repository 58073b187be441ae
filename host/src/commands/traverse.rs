//! `traverse`: builds from a graph file, without any analysis.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_driver::Workspace;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::execution::ExecutionOptions;
use crate::options::remote::RemoteOptions;
use crate::options::results::{Destination, ResultOptions};
use crate::options::store::StoreOptions;
use crate::options::working_directory;
use crate::options::workspace::RepositoryOptions;
use crate::ui::results::{Results, require_sound};

#[derive(clap::Args)]
pub struct TraverseCommand {
    /// The action graph, as --dump-graph writes it
    #[arg(short, long, value_name = "PATH")]
    graph_file: PathBuf,

    /// What to build, as --dump-artifacts-to-build writes it
    #[arg(short, long, value_name = "JSON", default_value = "{}")]
    artifacts: String,

    /// A git repository in which to look for KNOWN artifacts
    #[arg(long, value_name = "PATH")]
    git_cas: Option<PathBuf>,

    #[command(flatten)]
    store: StoreOptions,
    #[command(flatten)]
    repository: RepositoryOptions,
    #[command(flatten)]
    execution: ExecutionOptions,
    #[command(flatten)]
    remote: RemoteOptions,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    destination: Destination,
}

impl TraverseCommand {
    pub fn run(&self, Context { console, persona, .. }: &Context) -> Outcome {
        let store = self.store.open()?;
        console.retrying(&store, || {
            let mut settings =
                self.repository.settings(Some(&self.remote), &self.execution, console)?;
            persona.restrict(&mut settings.execution);
            let workspace =
                Workspace::open(&working_directory()?, store.clone(), &settings, console.clone())?;
            let known = self.git_cas.as_deref();
            let plan = workspace.plan_graph_file(&self.graph_file, &self.artifacts, known)?;
            let build = workspace.build(&plan, Arc::new(()))?;
            let (cas, options) = (workspace.cas(), &self.results);
            Results { build: &build, cas, options, log: console, is_terse: false }
                .present(Some(&self.destination))?;
            require_sound(&build, console)
        })
    }
}
