//! `traverse`: builds from a graph file, without any analysis.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use belljar_driver::{Error, Plan, Workspace};
use belljar_graph::GraphFile;
use belljar_report::{JsonFile, Log};
use belljar_store::GitObjects;

use crate::exit::Outcome;
use crate::invocation::Context;
use crate::options::execution::ExecutionOptions;
use crate::options::remote::RemoteOptions;
use crate::options::results::{Destination, ResultOptions};
use crate::options::store::StoreOptions;
use crate::options::working_directory;
use crate::options::workspace::RepositoryOptions;
use crate::ui::results::{Results, require_sound};

/// A graph file lists every input of every action, so it may be far larger than a description.
const MAX_GRAPH_BYTES: u64 = 2 << 30;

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
    pub store: StoreOptions,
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
            settings.execution.upward_links = persona.upward_links();
            settings.execution.key = persona.key_policy(settings.execution.key);
            let workspace =
                Workspace::open(&working_directory()?, store.clone(), &settings, console.clone())?;
            let plan = self.plan(&workspace, console).map_err(Error::input)?;
            let build = workspace.build(&plan, Arc::new(()))?;
            let (cas, options) = (workspace.cas(), &self.results);
            Results { build: &build, cas, options, log: console, is_terse: false }
                .present(Some(&self.destination))?;
            require_sound(&build, console)
        })
    }

    fn plan(&self, workspace: &Workspace, log: &dyn Log) -> Result<Plan> {
        let (store, repositories) = (&workspace.cas().store, workspace.repositories());
        if let Some(path) = &self.git_cas {
            store.add_repository(Arc::new(GitObjects::open(path)?));
        }
        repositories.offer_git_objects();
        let file = JsonFile::read_up_to(MAX_GRAPH_BYTES, &self.graph_file, log)?;
        let wanted = if self.artifacts.trim() == "null" { "{}" } else { &self.artifacts };
        let wanted = JsonFile::parse("--artifacts", wanted.as_bytes(), log)?;
        let (graph, artifacts) =
            GraphFile::read(file.root(), wanted.root(), repositories.names(), store.scheme())?;
        let title = serde_json::json!([self.graph_file.to_string_lossy(), {}]).to_string();
        Ok(Plan::new(Arc::new(graph), artifacts, title))
    }
}
