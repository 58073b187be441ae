//! `build` and `install`.

use std::path::PathBuf;
use std::sync::Arc;

use super::build_log::BuildLog;
use super::console::Console;
use super::exit::{Exit, OrExit, Outcome};
use super::graph_dumps::GraphDumps;
use super::persona::Persona;
use super::profile::Profile;
use super::provenance::require_local;
use super::request::{Analysis, Request};
use super::results::{Destination, ResultOptions, Results};
use super::session::{Caches, Session, discovered};
use super::several::{self, Part};
use super::watch;
use super::witness::Witness;
use belljar_analysis::Exports;
use belljar_build::Finished;
use belljar_graph::{Graph, Staged};
use belljar_provenance::Parameters;

#[derive(clap::Args)]
pub struct Build {
    /// Whether export targets are added to the target-level cache
    #[arg(long, value_name = "STRATEGY", default_value = "sync")]
    target_cache_write_strategy: WriteStrategy,

    /// Write an in-toto statement of what was built and from what, for `verify`; - is stdout
    #[arg(long, value_name = "FILE")]
    provenance: Option<PathBuf>,

    #[command(flatten)]
    pub request: Request,
    #[command(flatten)]
    results: ResultOptions,
    #[command(flatten)]
    dumps: GraphDumps,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum WriteStrategy {
    /// They are, and their artifacts are downloaded
    Sync,
    /// The same, but large files are downloaded as chunks, which are kept
    Split,
    /// They are not
    Disable,
}

#[derive(clap::Args)]
pub struct Install {
    #[command(flatten)]
    pub build: Build,
    #[command(flatten)]
    destination: Destination,
}

impl Install {
    pub fn run(&self, console: &Arc<Console>, persona: Persona) -> Outcome {
        Profile::around("install", &self.build.request, |profile| {
            self.build.build(console, persona, profile, Some(&self.destination))
        })
    }
}

impl Build {
    pub fn run(&self, console: &Arc<Console>, persona: Persona) -> Outcome {
        Profile::around("build", &self.request, |profile| {
            self.build(console, persona, profile, None)
        })
    }

    fn build(
        &self,
        console: &Arc<Console>,
        persona: Persona,
        profile: &Arc<Profile>,
        destination: Option<&Destination>,
    ) -> Outcome {
        let writes_targets = self.target_cache_write_strategy != WriteStrategy::Disable;
        let splits_targets = self.target_cache_write_strategy == WriteStrategy::Split;
        let caches = Caches { writes_targets, splits_targets, last_build: true, ..Caches::ALL };
        let mut job = self.analyse(console, persona, profile, caches)?;
        if destination.is_some() && !job.parts.is_empty() {
            (job.artifacts, job.runfiles) = several::merged(&job.parts).or_exit(Exit::Analysis)?;
        }
        self.present(&job, &job.build("Building", profile)?, destination)?;
        // Freeing the graph is a good part of a no-op build, and an exit need not wait for it.
        _ = std::thread::Builder::new().spawn(move || drop(job.graph));
        Ok(())
    }

    pub fn analyse(
        &self,
        console: &Arc<Console>,
        persona: Persona,
        profile: &Profile,
        mut caches: Caches,
    ) -> Outcome<Job> {
        if self.provenance.is_some() {
            require_local(&self.request.remote, &**console)?;
            // A cached export target would hide its actions and sources.
            (caches.reads_targets, caches.writes_targets) = (false, false);
        }
        let prepared = self.request.prepare(console, persona, caches)?;
        let option = self.provenance.as_ref().map(|_| "--provenance");
        let option = option.or(self.results.for_one_target()).or(self.dumps.for_one_target());
        several::require_one(&prepared.targets, option)?;
        let analysis = self.request.analyse(prepared, profile)?;
        self.dumps.write(&analysis)?;
        Ok(Job::new(analysis))
    }

    /// Installs if there is a `destination`, and says what was built.
    pub fn present(
        &self,
        job: &Job,
        finished: &Finished,
        destination: Option<&Destination>,
    ) -> Outcome {
        let results = Results::new(finished, job.artifacts.clone(), job.runfiles.clone());
        results.present(&job.session, &self.results, destination)?;
        job.taint_notice.iter().for_each(|notice| job.session.log.info(notice));
        results.verdict(&job.session)?;
        self.provenance.iter().try_for_each(|path| job.write_provenance(finished, path))
    }
}

/// An analysed request, ready to be built.
pub struct Job {
    pub session: Session,
    pub graph: Arc<Graph>,
    pub exports: Exports,
    /// The target and its configuration, as a JSON list.
    pub title: String,
    pub parameters: Parameters,
    pub artifacts: Staged,
    /// Those that no artifact hides.
    pub runfiles: Staged,
    /// If there are several targets, each of them.
    parts: Vec<Part>,
    taint_notice: Option<String>,
}

impl Job {
    pub fn new(analysis: Analysis) -> Self {
        let ((artifacts, runfiles), taint_notice) = (analysis.outputs(), analysis.taint_notice());
        let Analysis { session, evaluator, title, parameters, parts, .. } = analysis;
        let (graph, exports) = evaluator.finish();
        taint_notice.iter().for_each(|notice| session.log.info(notice));
        session.log.narrate(&discovered(&graph));
        Self {
            parameters,
            session,
            graph: Arc::new(graph),
            exports,
            title,
            artifacts,
            runfiles,
            parts,
            taint_notice,
        }
    }

    /// `doing` is what the log calls it.
    pub fn build(&self, doing: &str, profile: &Arc<Profile>) -> Outcome<Finished> {
        let Self { session, graph, exports, title, .. } = self;
        session.log.narrate(&format!("{doing} {title}."));
        watch::note_sources(graph, &session.repositories);
        let goals = self.artifacts.values().chain(self.runfiles.values()).copied();
        let witness = Witness::new(session, BuildLog::new(session, Some(profile.clone())));
        profile.mark("build start time");
        // Export targets are built in full for the sake of the cache that they may go into.
        let exports = session.caches.reads_targets.then_some(exports);
        let finished = session.build(graph.clone(), goals, exports, witness.clone());
        profile.mark("build stop time");
        let followed = witness.finish(graph, finished.is_err());
        finished.and_then(|finished| followed.map(|()| finished))
    }
}
