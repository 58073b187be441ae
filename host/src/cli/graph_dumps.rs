//! The dumps that `analyse`, `build` and `install` all offer.

use std::path::PathBuf;

use super::exit::Outcome;
use super::output::{artifact_map, to_file};
use super::request::Analysis;
use belljar_graph::Origins;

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
    /// An option that was given, and that cannot serve several targets.
    pub fn for_one_target(&self) -> Option<&'static str> {
        self.dump_artifacts_to_build.first().map(|_| "--dump-artifacts-to-build")
    }

    pub fn write(&self, analysis: &Analysis) -> Outcome {
        let graph = analysis.evaluator.graph();
        for (paths, origins) in
            [(&self.dump_graph, Origins::Included), (&self.dump_plain_graph, Origins::Omitted)]
        {
            for path in paths {
                analysis
                    .session
                    .log
                    .info(&format!("Dumping action graph to file {}.", path.display()));
                to_file(path, |out| Ok(graph.write_all(origins, out)?))?;
            }
        }
        self.dump_artifacts_to_build.iter().try_for_each(|path| {
            let (artifacts, runfiles) = analysis.outputs();
            to_file(
                path,
                artifact_map(
                    &graph.describe_staged(&runfiles.into_iter().chain(artifacts).collect()),
                ),
            )
        })
    }
}
