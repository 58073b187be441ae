//! `traverse`: builds from a graph file, without any analysis.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_report::JsonFile;
use belljar_store::GitObjects;

use super::build_log::BuildLog;
use super::console::Console;
use super::execution::ExecutionOptions;
use super::exit::{Exit, OrExit, Outcome};
use super::options::{DescriptionOptions, RepositoryOptions, StoreOptions};
use super::remote::RemoteOptions;
use super::results::{Destination, ResultOptions, Results};
use super::session::Session;
use belljar_graph::{GraphFile, Staged};

/// A graph file lists every input of every action, so it may be far larger than a description.
const MAX_GRAPH_BYTES: u64 = 2 << 30;

#[derive(clap::Args)]
pub struct Traverse {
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

impl Traverse {
    pub fn run(&self, console: &Arc<Console>) -> Outcome {
        let config = self.repository.repository_config.as_deref();
        let overrides = self.repository.overrides(&DescriptionOptions::default());
        let store = self.store.shared()?;
        let remote = self.remote.open(&store, console.clone())?;
        let session =
            Session::open(console.clone(), store, config, &overrides, &self.execution, remote)?;
        if let Some(path) = &self.git_cas {
            session.store.add_repository(Arc::new(GitObjects::open(path).or_exit(Exit::Failure)?));
        }
        session.repositories.offer_git_objects();

        let file = JsonFile::read_up_to(MAX_GRAPH_BYTES, &self.graph_file, &**console)
            .or_exit(Exit::Failure)?;
        let wanted = if self.artifacts.trim() == "null" { "{}" } else { &self.artifacts };
        let wanted =
            JsonFile::parse("--artifacts", wanted.as_bytes(), &**console).or_exit(Exit::Failure)?;
        let (graph, artifacts) = GraphFile::read(
            file.root(),
            wanted.root(),
            session.repositories.names(),
            session.store.scheme(),
        )
        .or_exit(Exit::Failure)?;

        let observer = Arc::new(BuildLog::new(&session, None));
        let finished =
            session.build(Arc::new(graph), artifacts.values().copied(), None, observer)?;
        let results = Results::new(&finished, artifacts, Staged::new());
        results.present(&session, &self.results, Some(&self.destination))?;
        results.verdict(&session)
    }
}
