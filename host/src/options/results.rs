//! The options that say what becomes of a graph and of the built artifacts.

use std::path::PathBuf;

use belljar_driver::{Analysis, Caches};
use belljar_graph::OriginListing;
use belljar_report::Log;

use crate::exit::Outcome;
use crate::output::{artifact_map, to_file};

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct ResultOptions {
    /// Print the artifact at this path, which may lead into a tree
    #[arg(short = 'P', long, value_name = "PATH")]
    pub print_to_stdout: Option<String>,

    /// Print the artifact, if there is exactly one
    #[arg(short, long)]
    pub print_unique_artifact: bool,

    /// List the runfiles too
    #[arg(short, long)]
    pub show_runfiles: bool,

    /// Write the id, size and type of each listed artifact; - is stdout
    #[arg(long, value_name = "PATH")]
    pub dump_artifacts: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct Destination {
    /// The directory to install into; it is created if need be
    #[arg(short, long, value_name = "PATH")]
    pub output_dir: PathBuf,

    /// Download large files as chunks and keep those, so that the next version costs less
    #[arg(long)]
    pub remember: bool,
}

impl ResultOptions {
    /// Returns an option that was given, and that cannot serve several targets.
    pub fn for_one_target(&self) -> Option<&'static str> {
        self.print_to_stdout.as_ref().map(|_| "-P")
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum WriteStrategy {
    /// They are, and their artifacts are downloaded
    Sync,
    /// The same, but large files are downloaded as chunks, which are kept
    Split,
    /// They are not
    Disable,
}

impl WriteStrategy {
    pub fn apply_to(self, caches: Caches) -> Caches {
        let (writes_targets, splits_targets) = (self != Self::Disable, self == Self::Split);
        Caches { writes_targets, splits_targets, ..caches }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Dumps")]
pub struct GraphDumps {
    /// Write the action graph
    #[arg(long, value_name = "PATH")]
    dump_graph: Vec<PathBuf>,

    /// Write the action graph, without the targets that each action comes from
    #[arg(long, value_name = "PATH")]
    dump_plain_graph: Vec<PathBuf>,

    /// Write how the artifacts and runfiles are defined
    #[arg(long, value_name = "PATH")]
    dump_artifacts_to_build: Vec<PathBuf>,
}

impl GraphDumps {
    /// Returns an option that was given, and that cannot serve several targets.
    pub fn for_one_target(&self) -> Option<&'static str> {
        self.dump_artifacts_to_build.first().map(|_| "--dump-artifacts-to-build")
    }

    /// Names the kind of these options, if one was given.
    pub fn any(&self) -> Option<&'static str> {
        let all = [&self.dump_graph, &self.dump_plain_graph, &self.dump_artifacts_to_build];
        all.iter().any(|paths| !paths.is_empty()).then_some("option that dumps a graph")
    }

    pub fn write(&self, analysis: &Analysis, log: &dyn Log) -> Outcome {
        let graph = analysis.graph();
        for (paths, origins) in [
            (&self.dump_graph, OriginListing::Included),
            (&self.dump_plain_graph, OriginListing::Omitted),
        ] {
            for path in paths {
                log.info(&format!("Dumping action graph to file {}.", path.display()));
                to_file(path, |out| Ok(graph.write_all(origins, out)?))?;
            }
        }
        self.dump_artifacts_to_build.iter().try_for_each(|path| {
            let (artifacts, runfiles) = analysis.outputs();
            let all = graph.describe_staged(&runfiles.into_iter().chain(artifacts).collect());
            to_file(path, artifact_map(&all))
        })
    }
}
