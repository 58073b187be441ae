//! All that follows a build for the user: its log, its status, its record and its trace.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use belljar_report::{Level, Log};

use super::build_log::BuildLog;
use super::exit::Outcome;

use super::label;
use super::progress::status;
use super::session::Session;
use super::trace::Trace;
use belljar_base::json::reparse;
use belljar_build::{Event, Observer};
use belljar_graph::Graph;
use belljar_history::{History, Recorder, Titles};

#[derive(clap::Args)]
#[command(next_help_heading = "Following a build")]
pub struct FollowOptions {
    /// Start again whenever a source or a description has changed
    #[arg(long)]
    pub watch: bool,

    /// Write when each action ran, for Perfetto, and show the critical path
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
}

/// For the option of a subcommand that builds nothing.
pub fn no_trace(option: clap::Arg) -> clap::Arg {
    option
        .hide(true)
        .value_parser(|_: &str| Err::<PathBuf, _>("no action is run, so there is nothing to trace"))
}

/// How a user who has asked for a build follows it.
#[derive(Clone)]
pub struct Following {
    pub workspace: PathBuf,
    pub trace: Option<PathBuf>,
    pub began: Instant,
    /// Whether the log may be shorter than justbuild's.
    pub is_terse: bool,
    /// What was asked for, as JSON.
    pub requested: Option<String>,
}

pub struct Witness {
    log: Arc<dyn Log>,
    build_log: BuildLog,
    titles: Arc<Titles>,
    following: Option<Following>,
    recorder: Option<Recorder>,
    trace: Option<Trace>,
}

impl Witness {
    pub fn new(session: &Session, build_log: BuildLog) -> Arc<Self> {
        let Session { log, store, runner, repositories, following, caches, .. } = session.clone();
        let known = repositories.clone();
        let titles = Arc::new(Titles::new(move |name| label::show_json(&reparse(name), &known)));
        // A build that ignores the cache has no cause but that.
        let recorded = following.as_ref().filter(|_| caches.actions);
        let history = recorded.map(|it| History::new(store, &it.workspace));
        let recorder = history.map(|it| Recorder::new(it, runner, repositories, titles.clone()));
        let trace = following.as_ref().and_then(|it| Some(Trace::new(it.trace.clone()?, it.began)));
        Arc::new(Self { log, build_log, titles, following, recorder, trace })
    }

    /// For a build that has `stopped` short of its goals or not.
    pub fn finish(&self, graph: &Graph, stopped: bool) -> Outcome {
        self.log.status(&[]);
        let requested = self.following.as_ref().and_then(|it| it.requested.as_deref());
        let requested = requested.map(|name| self.titles.label(name));
        let recorded = self.recorder.as_ref().map(|it| it.finish(graph, requested, stopped));
        if let Some(Err(error)) = recorded {
            // A build that has failed has most likely said the same.
            let level = if stopped { Level::Debug } else { Level::Warning };
            self.log.message(level, &format!("This build is not on record for `why`: {error:#}"));
        }
        self.trace.iter().try_for_each(|trace| trace.finish(graph, &self.titles, &*self.log))
    }
}

impl Observer for Witness {
    fn observe(&self, graph: &Graph, event: &Event) {
        match (event, &self.following) {
            (Event::Visited(visit), _) => {
                self.trace.iter().for_each(|trace| trace.add(visit));
                self.recorder.iter().for_each(|recorder| recorder.add(graph, visit));
            }
            (Event::Progress(progress), Some(following)) if self.log.shows_status() => {
                self.log
                    .status(&status(progress, following.began, |it| self.titles.get(graph, it)));
            }
            _ => {}
        }
        self.build_log.observe(graph, event);
    }
}
