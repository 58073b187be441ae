//! Turns the events of a build into messages.

mod attribution;
mod failure_hints;
mod hidden_paths;
mod notices;
mod symptoms;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use attribution::{about_action, command, explain_conflict, is_echoed, requested, requests};
use belljar_base::size::show_size;
use belljar_build::{ActionRun, BuildFailure, Event, Observer, Progress};
use belljar_executor::{ActionExit, LimitedResource};
use belljar_graph::{Action, ActionIndex, BuildStep, Graph};
use belljar_report::{Diagnostic, Level, ProgressPace};
use belljar_store::{Kind, Object};
pub use failure_hints::failure_hints;
use failure_hints::hidden_launcher;
pub use notices::BuildNotices;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde_json::json;
pub use symptoms::unconfined_remedy;

use crate::editors::{self, CompiledSources};
use crate::session::Session;

/// So much is shown from each end of what an action wrote, and of its command.
const EXCERPT_BYTES: u64 = 16 << 10;

pub struct BuildLog {
    session: Session,
    pace: ProgressPace,
    tests: Option<Arc<TestRuns>>,
}

/// What has come of each action that may fail.
#[derive(Default)]
pub struct TestRuns {
    pub by_action: Mutex<FxHashMap<ActionIndex, TestRun>>,
    /// If this is set, what a test has printed is kept also when it has passed.
    pub keeps_output: bool,
}

pub struct TestRun {
    /// A result from the cache took no time.
    pub took: Option<Duration>,
    pub failure: Option<Diagnostic>,
    /// A failure has the output in itself.
    pub output: Option<String>,
}

impl Observer for BuildLog {
    fn observe(&self, graph: &Graph, event: &Event) {
        match event {
            Event::Ran { action, run } => self.ran(graph, *action, run),
            Event::Failed(failure) => {
                self.session.log.diagnostic(Level::Error, &self.explain(graph, failure))
            }
            Event::Progress(progress) if self.pace.is_due() && !speaks(graph, progress) => {
                self.session.log.message(Level::Progress, &describe_progress(graph, progress))
            }
            _ => {}
        }
    }
}

impl BuildLog {
    /// If there are `tests`, what comes of the actions that may fail goes there and not to the log.
    pub fn new(session: &Session, tests: Option<Arc<TestRuns>>) -> Self {
        Self { session: session.clone(), pace: ProgressPace::default(), tests }
    }

    fn ran(&self, graph: &Graph, index: ActionIndex, run: &ActionRun) {
        let action = graph.action(index);
        if let Some(tests) = self.tests.as_ref().filter(|_| action.may_fail.is_some()) {
            let failure = self.test_failure(graph, index, run);
            let is_kept = tests.keeps_output && failure.is_none();
            let output = is_kept.then(|| self.test_output(action, run)).flatten();
            let output = output.map(|output| self.with_own_paths(output, graph, index));
            tests.by_action.lock().insert(index, TestRun { took: run.took, failure, output });
            return;
        }
        if is_echoed(action) {
            if run.took.is_none() && run.stdout.size > 0 {
                let hint =
                    format!("`belljar install-cas {}` shows what it printed", run.stdout.hash);
                self.session.log.info(&format!("The command's result is cached; {hint}."));
            }
            return;
        }
        let is_silent = run.succeeded() && run.stdout.size + run.stderr.size == 0;
        // A failure has an event of its own, which shows the output.
        let Some(outputs) = (!is_silent).then(|| run.usable_outputs(action)).flatten() else {
            return;
        };
        self.show_output(graph, index, run);
        if let Some(message) = action.may_fail.as_ref().filter(|_| !run.succeeded()) {
            let outputs: Vec<_> = action.outputs().map(String::as_str).zip(outputs).collect();
            let listed = outputs.iter().map(|(path, object)| format!("\n{} {object}", json!(path)));
            let warning = Diagnostic::new(format!("{message} ({})", self.ending(run.exit)));
            let mut warning = requested(warning, requests(graph, index));
            // Nothing is wrong with the definition, so it is named and not quoted.
            let place = warning.labels.pop().map(|(place, _)| format!("defined at {place}"));
            let warning = (place.into_iter().fold(warning, Diagnostic::note))
                .note(format!("its outputs are{}", listed.collect::<String>()));
            let output = self.sections(kept_streams(action, run));
            let warning = self.with_hints(Diagnostic { output, ..warning }, graph, index, run);
            self.session.log.diagnostic(Level::Warning, &warning);
        }
    }

    /// Returns nothing if the test has passed.
    fn test_failure(
        &self,
        graph: &Graph,
        index: ActionIndex,
        run: &ActionRun,
    ) -> Option<Diagnostic> {
        let action = graph.action(index);
        let is_flawless = run.succeeded() && run.usable_outputs(action).is_some();
        let message = action.may_fail.as_ref().filter(|_| !is_flawless)?;
        let failure = Diagnostic::new(format!("{message} ({})", self.ending(run.exit)));
        let output = self.test_output(action, run);
        Some(self.with_hints(Diagnostic { output, ..failure }, graph, index, run))
    }

    fn test_output(&self, action: &Action, run: &ActionRun) -> Option<String> {
        let own = [("Stdout", run.stdout), ("Stderr", run.stderr)];
        let texts: Vec<_> = own.into_iter().chain(kept_streams(action, run)).collect();
        // They may be at an endpoint. For one that cannot be had, its section says so.
        let objects: Vec<_> = texts.iter().map(|(_, it)| *it).filter(|it| it.size > 0).collect();
        _ = self.session.cas.fetch(&objects, Default::default());
        self.sections(texts.into_iter())
    }

    fn show_output(&self, graph: &Graph, action: ActionIndex, run: &ActionRun) {
        let (heading, body) = match (run.stdout.size, run.stderr.size) {
            (0, 0) => return,
            (_, 0) => ("Stdout", self.indented(run.stdout)),
            (0, _) => ("Stderr", self.indented(run.stderr)),
            _ => ("Output", self.streams(run).unwrap_or_default()),
        };
        let body = self.with_own_paths(body, graph, action);
        self.session.log.info(&format!("{heading} of command {}\n{body}", command(graph, action)));
    }

    fn explain(&self, graph: &Graph, failure: &BuildFailure) -> Diagnostic {
        match failure {
            BuildFailure::Action { action, run } => self.explain_run(graph, *action, run),
            BuildFailure::Start { action, cause } => {
                let error =
                    about_action(graph, *action, format!("an action cannot start: {cause}"));
                let hint = hidden_launcher(&self.session, graph.action(*action));
                hint.into_iter().fold(error, Diagnostic::note)
            }
            BuildFailure::Overlay { overlay, trees, conflict } => {
                explain_conflict(graph, *overlay, trees, conflict)
            }
            BuildFailure::Input(cause) => Diagnostic::new(cause),
            BuildFailure::Environment(error) => Diagnostic::from_error(error),
        }
    }

    fn explain_run(&self, graph: &Graph, action: ActionIndex, run: &ActionRun) -> Diagnostic {
        let is_exit_allowed = run.succeeded() || graph.action(action).may_fail.is_some();
        let flaws = run.outputs.iter().filter_map(|output| output.as_ref().err());
        let ending = self.ending(run.exit);
        let is_echoed = is_echoed(graph.action(action));
        let subject = if is_echoed { "the command" } else { "an action" };
        let cause = match flaws.filter(|_| is_exit_allowed).collect::<Vec<_>>()[..] {
            [] => format!("{subject} failed with {ending}"),
            [only] => format!("{subject} ended with {ending}, but {only}"),
            [first, ref more @ ..] => {
                format!("{subject} ended with {ending}, but {first} (and {} more)", more.len())
            }
        };
        let error = Diagnostic { output: self.streams(run), ..about_action(graph, action, cause) };
        let error = self.with_hints(error, graph, action, run);
        Diagnostic { output: error.output.filter(|_| !is_echoed), ..error }
    }

    fn with_hints(
        &self,
        failure: Diagnostic,
        graph: &Graph,
        action: ActionIndex,
        run: &ActionRun,
    ) -> Diagnostic {
        let output = failure.output.as_deref().unwrap_or_default();
        let hints = failure_hints(&self.session, graph, action, run, output);
        let output = failure.output.map(|output| self.with_own_paths(output, graph, action));
        hints.into_iter().fold(Diagnostic { output, ..failure }, Diagnostic::note)
    }

    fn with_own_paths(&self, output: String, graph: &Graph, action: ActionIndex) -> String {
        let repositories = &self.session.repositories;
        if !self.session.shows_source_paths {
            return output;
        }
        // A test names the sources that its program was compiled from.
        let output = match graph.action(action).may_fail {
            Some(_) => CompiledSources::behind([BuildStep::Action(action)], graph, repositories)
                .rewrite(&output),
            None => output,
        };
        editors::with_own_paths(&output, graph, action, repositories)
    }

    fn ending(&self, exit: ActionExit) -> String {
        let settings = self.session.runner.settings();
        let exceeded = |what: String, flag| format!("more than {what} (--action-{flag}-limit)");
        match exit {
            ActionExit::Code(code) => format!("exit code {code}"),
            ActionExit::Signal(signal) => format!("signal {signal}"),
            ActionExit::TimedOut => "a timeout (--action-timeout)".to_owned(),
            ActionExit::Exceeded(LimitedResource::Memory) => {
                let limit = settings.limits.memory_bytes.map_or("its share".into(), show_size);
                exceeded(format!("{limit} of memory"), "memory")
            }
            ActionExit::Exceeded(LimitedResource::Processes) => {
                exceeded(format!("{} processes and threads", settings.limits.processes), "process")
            }
            ActionExit::Exceeded(LimitedResource::Output) => {
                exceeded(format!("{} of output", show_size(settings.limits.output_bytes)), "output")
            }
        }
    }

    fn streams(&self, run: &ActionRun) -> Option<String> {
        self.sections([("Stdout", run.stdout), ("Stderr", run.stderr)].into_iter())
    }

    /// Puts each text that is not empty under its name.
    fn sections<'a>(&self, texts: impl Iterator<Item = (&'a str, Object)>) -> Option<String> {
        texts
            .filter(|(_, text)| text.size > 0)
            .map(|(name, text)| format!("{name}:\n{}", self.indented(text)))
            .reduce(|first, second| format!("{first}\n{second}"))
    }

    fn indented(&self, text: Object) -> String {
        let text = self.excerpt(text).unwrap_or_else(|error| format!("({error:#})"));
        format!("  {}", text.trim_end_matches('\n').replace('\n', "\n  "))
    }

    fn excerpt(&self, stream: Object) -> Result<String> {
        let file = File::open(self.session.store.file(stream.hash, stream.kind)?)?;
        let part = |offset, length| {
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, offset)
                .map(|()| String::from_utf8_lossy(&bytes).into_owned())
        };
        let Some(omitted @ 1..) = stream.size.checked_sub(2 * EXCERPT_BYTES) else {
            return Ok(part(0, stream.size)?);
        };
        let (head, tail) =
            (part(0, EXCERPT_BYTES)?, part(stream.size - EXCERPT_BYTES, EXCERPT_BYTES)?);
        Ok(format!(
            "{head}\n[{omitted} bytes left out; `belljar install-cas {}` prints all]\n{tail}",
            stream.hash
        ))
    }
}

/// By convention, a test keeps what it prints in outputs of these names.
fn kept_streams<'a>(
    action: &'a Action,
    run: &'a ActionRun,
) -> impl Iterator<Item = (&'a str, Object)> {
    let outputs = action.outputs().zip(&run.outputs);
    let outputs =
        outputs.filter_map(|(path, object)| Some((path.as_str(), *object.as_ref().ok()?)));
    outputs
        .filter(|(path, object)| matches!(*path, "stdout" | "stderr") && object.kind == Kind::File)
}

/// Whether a running command shows its own progress.
fn speaks(graph: &Graph, progress: &Progress) -> bool {
    progress.running.iter().any(|(action, _)| is_echoed(graph.action(*action)))
}

fn describe_progress(graph: &Graph, progress: &Progress) -> String {
    let Progress { needed, cached, executed, running } = progress;
    let percent = (100 * executed).checked_div(needed - cached).unwrap_or(0);
    let oldest = running.first().and_then(|(action, _)| requests(graph, *action).next());
    let example = oldest.map(|(_, request)| {
        format!(" ({request}{})", if running.len() > 1 { ", ..." } else { "" })
    });
    format!(
        "[{percent:3}%] {cached} cached, {executed} run, {} processing{}.",
        running.len(),
        example.unwrap_or_default()
    )
}
