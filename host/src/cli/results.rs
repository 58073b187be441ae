//! What happens to built artifacts: the second half of `build`, `install` and `traverse`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_remote::client::DownloadOptions;
use belljar_store::{Kind, Object};

use super::exit::{Abort, Exit, OrExit, Outcome};
use super::output::{artifact_map, object_entry, to_file_or_stdout, to_stdout};
use super::session::Session;
use belljar_base::path;
use belljar_build::install::Installer;
use belljar_build::{Built, Finished, Progress};
use belljar_graph::Staged;

const ARTIFACTS_OF_A_NO_OP: usize = 5;

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct ResultOptions {
    /// Print the artifact at this path, which may lead into a tree
    #[arg(short = 'P', long, value_name = "PATH")]
    print_to_stdout: Option<String>,

    /// Print the artifact, if there is exactly one
    #[arg(short, long)]
    print_unique_artifact: bool,

    /// List the runfiles too
    #[arg(short, long)]
    show_runfiles: bool,

    /// Write the id, size and type of each listed artifact; - is stdout
    #[arg(long, value_name = "PATH")]
    dump_artifacts: Vec<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub struct Destination {
    /// The directory to install into; it is created if need be
    #[arg(short, long, value_name = "PATH")]
    pub output_dir: PathBuf,

    /// Download large files as chunks and keep those, so that the next version costs less
    #[arg(long)]
    remember: bool,
}

impl ResultOptions {
    /// An option that was given, and that cannot serve several targets.
    pub fn for_one_target(&self) -> Option<&'static str> {
        self.print_to_stdout.as_ref().map(|_| "-P")
    }
}

pub struct Results {
    /// The artifacts, then the runfiles.
    all: Vec<(String, Built)>,
    artifact_count: usize,
    /// Whether there were actions, and none had to run.
    is_no_op: bool,
}

impl Results {
    pub fn new(finished: &Finished, artifacts: Staged, runfiles: Staged) -> Self {
        let artifact_count = artifacts.len();
        let all = artifacts
            .into_iter()
            .chain(runfiles)
            .map(|(path, artifact)| (path, finished.get(artifact)));
        let Progress { needed, executed, .. } = finished.progress();
        Self { all: all.collect(), artifact_count, is_no_op: needed > 0 && executed == 0 }
    }

    /// Installs if there is a `destination`, then lists, dumps and prints.
    pub fn present(
        &self,
        session: &Session,
        options: &ResultOptions,
        destination: Option<&Destination>,
    ) -> Outcome {
        let prefix = destination
            .map(|it| self.install(session, &it.output_dir, it.remember))
            .transpose()
            .or_exit(Exit::Failure)?;
        let name = |path: &str| {
            prefix.as_ref().map_or(path.into(), |prefix| prefix.join(path).display().to_string())
        };
        let line = |(path, built): &(String, Built)| {
            format!(
                "\n  {} {}{}",
                name(path),
                built.object,
                if built.failed { " FAILED" } else { "" }
            )
        };

        let (listed, omitted) = self.all.split_at(if options.show_runfiles {
            self.all.len()
        } else {
            self.artifact_count
        });
        let heading = if destination.is_some() {
            "Artifacts can be found in:"
        } else {
            "Artifacts built, logical paths are:"
        };
        let omitted = if omitted.is_empty() {
            String::new()
        } else {
            format!("\n({} runfiles omitted.)", omitted.len())
        };
        let is_terse = session.following.as_ref().is_some_and(|it| it.is_terse);
        let is_cut = is_terse && self.is_no_op && !options.show_runfiles;
        let lines = first_lines(
            listed.iter().map(line),
            if is_cut { ARTIFACTS_OF_A_NO_OP } else { usize::MAX },
        );
        session.log.info(&format!("{heading}{lines}{omitted}"));
        let failed: String = self.all.iter().filter(|(_, built)| built.failed).map(line).collect();
        if !failed.is_empty() {
            session.log.info(&format!("Failed artifacts:{failed}"));
        }

        let printed = self.to_print(session, options).or_exit(Exit::Environment)?;
        for path in &options.dump_artifacts {
            let entry =
                |(path, Built { object, .. }): &(String, Built)| (name(path), object_entry(object));
            to_file_or_stdout(path, artifact_map(&listed.iter().map(entry).collect()))?;
        }
        let Some(object) = printed else { return Ok(()) };
        to_stdout(|mut out| session.cas.print(object, &mut out))
    }

    pub fn verdict(&self, session: &Session) -> Outcome {
        if self.all.iter().any(|(_, built)| built.failed) {
            session.log.warn("Build result contains failed artifacts.");
            return Err(Abort::quietly(Exit::FailedArtifacts));
        }
        Ok(())
    }

    /// Gives the directory's absolute path.
    pub fn install(&self, session: &Session, directory: &Path, remember: bool) -> Result<PathBuf> {
        let objects: Vec<_> = self.all.iter().map(|(_, built)| built.object).collect();
        session
            .cas
            .fetch(&objects, DownloadOptions { splits: remember, ..DownloadOptions::default() })?;
        let mut installer = Installer::new(&session.store, directory)?;
        // Runfiles go first, so that an artifact wins where one lies inside the other.
        let (artifacts, runfiles) = self.all.split_at(self.artifact_count);
        for (path, built) in runfiles.iter().chain(artifacts) {
            installer.install(Path::new(path), built.object.hash, built.object.kind)?;
        }
        Ok(directory.canonicalize()?)
    }

    /// It is checked here, so that nothing has gone to stdout if the build must start over.
    fn to_print(&self, session: &Session, options: &ResultOptions) -> Result<Option<Object>> {
        let wanted = match (&options.print_to_stdout, &self.all[..self.artifact_count]) {
            (Some(wanted), _) => wanted,
            (None, [(only, _)]) if options.print_unique_artifact => only,
            (None, artifacts) => {
                if options.print_unique_artifact {
                    session.log.info(&format!(
                        "Target has {} artifacts, so none is printed",
                        artifacts.len()
                    ));
                }
                return Ok(None);
            }
        };
        let Some((holder, built, inner)) = self.holder_of(wanted) else {
            let paths = self.all.iter().map(|(path, _)| path.as_str());
            let warning = belljar_report::Diagnostic::new(format!(
                "{wanted} not a logical path of the specified target"
            ));
            session.log.diagnostic(belljar_report::Level::Warning, &warning.suggest(wanted, paths));
            return Ok(None);
        };
        if !inner.is_empty() {
            let not_direct =
                format!("'{wanted}' not a direct logical path of the specified target");
            session.log.info(&format!("{not_direct}; will take subobject '{inner}' of '{holder}'"));
        }
        let Some(object) = session.cas.descend(built.object, &inner)? else {
            session.log.warn(&format!("'{holder}' has no entry '{inner}'"));
            return Ok(None);
        };
        // A tree is only listed, so what is in it can stay at an endpoint.
        if object.kind != Kind::Tree {
            session.cas.fetch(&[object], DownloadOptions::default())?;
            session.store.file(object.hash, object.kind)?;
        }
        Ok(Some(object))
    }

    /// The result at or above `wanted`, and the rest of the way.
    fn holder_of(&self, wanted: &str) -> Option<(&str, Built, String)> {
        let wanted = path::inside(wanted)?;
        std::iter::once(wanted.as_str()).chain(path::ancestors(&wanted)).find_map(|above| {
            let (holder, built) =
                self.all.iter().find(|(path, _)| path::or_dot(path) == path::or_dot(above))?;
            Some((
                holder.as_str(),
                *built,
                wanted[above.len()..].trim_start_matches('/').to_owned(),
            ))
        })
    }
}

/// Each line begins with its line break.
fn first_lines(lines: impl ExactSizeIterator<Item = String>, most: usize) -> String {
    if lines.len() <= most {
        return lines.collect();
    }
    let rest = format!("\n  and {} more, which -s lists", lines.len() - (most - 1));
    lines.take(most - 1).chain([rest]).collect()
}
