//! The file of `--trace`, in the Trace Event format that Perfetto and Chrome open.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use belljar_base::text::{command_line, count, printable, shortened};
use belljar_build::{ActionVisit, Event, Observer};
use belljar_graph::{ActionIndex, Graph, critical_path};
use belljar_history::{ActionTitle, ActionTitles};
use belljar_report::Log;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::{Value, json};

use crate::exit::Outcome;
use crate::output::{to_file_or_stdout, verbatim};

const STEPS_SHOWN: usize = 10;
const COMMAND_CHARACTERS: usize = 2000;

/// The tracks above those of the jobs.
const PHASES: usize = 1;
const CRITICAL_PATH: usize = 2;

pub struct Trace {
    path: PathBuf,
    /// The command began at this moment.
    origin: Instant,
    build_began: Instant,
    spans: Mutex<Vec<Span>>,
}

struct Span {
    action: ActionIndex,
    began: Instant,
    ended: Instant,
    failed: bool,
}

impl Observer for Trace {
    fn observe(&self, _: &Graph, event: &Event) {
        if let Event::Visited(&ActionVisit { action, began: Some(began), run, .. }) = *event {
            let failed = run.is_none_or(|run| !run.succeeded());
            self.spans.lock().push(Span { action, began, ended: Instant::now(), failed });
        }
    }
}

impl Trace {
    /// Starts the trace of a build that begins now.
    pub fn new(path: PathBuf, origin: Instant) -> Self {
        Self { path, origin, build_began: Instant::now(), spans: Mutex::default() }
    }

    /// Writes the file, and logs the critical path.
    pub fn finish(&self, graph: &Graph, titles: &ActionTitles, log: &dyn Log) -> Outcome {
        let ended = Instant::now();
        let mut spans = std::mem::take(&mut *self.spans.lock());
        spans.sort_by_key(|span| span.began);
        let took: FxHashMap<_, _> =
            spans.iter().map(|it| (it.action, it.ended - it.began)).collect();
        let title = |action| titles.get(graph, action);
        let path = critical_path(graph, &took);
        let steps: Vec<_> = path.iter().map(|action| (title(*action), took[action])).collect();
        log.info(&summary(&steps, ended - self.build_began));

        let mut events = vec![
            track_name(PHASES, "Phases"),
            track_name(CRITICAL_PATH, "Critical path"),
            self.slice("Analysis", "phase", PHASES, self.origin, self.build_began),
            self.slice("Build", "phase", PHASES, self.build_began, ended),
        ];
        let (mut jobs, critical) = (Vec::new(), FxHashSet::from_iter(path));
        for span in &spans {
            let (track, title) = (CRITICAL_PATH + job_for(span, &mut jobs), title(span.action));
            let slice = |category, track| {
                self.slice(&title.to_string(), category, track, span.began, span.ended)
            };
            let command = command_line(&graph.action(span.action).command);
            let mut event = slice("action", track);
            event["args"] = json!({"id": title.id, "command": shortened(&command, COMMAND_CHARACTERS), "failed": span.failed});
            events.push(event);
            events
                .extend(critical.contains(&span.action).then(|| slice("critical", CRITICAL_PATH)));
        }
        events.extend(
            (1..=jobs.len()).map(|job| track_name(CRITICAL_PATH + job, &format!("Job {job}"))),
        );
        let file =
            json!({"displayTimeUnit": "ms", "otherData": {"format": 1}, "traceEvents": events});
        to_file_or_stdout(&self.path, verbatim(format_args!("{file}\n")))
    }

    fn slice(
        &self,
        name: &str,
        category: &str,
        track: usize,
        began: Instant,
        ended: Instant,
    ) -> Value {
        let [began, ended] = [began, ended].map(|it| (it - self.origin).as_micros() as u64);
        json!({"ph": "X", "name": name, "cat": category, "pid": 1, "tid": track, "ts": began, "dur": ended - began})
    }
}

/// Returns the first job that is free, counted from 1. `jobs` has the times until which they are busy.
fn job_for(span: &Span, jobs: &mut Vec<Instant>) -> usize {
    let free = jobs.iter().position(|until| *until <= span.began).unwrap_or(jobs.len());
    jobs.resize(jobs.len().max(free + 1), span.ended);
    jobs[free] = span.ended;
    free + 1
}

fn track_name(track: usize, name: &str) -> Value {
    json!({"ph": "M", "name": "thread_name", "pid": 1, "tid": track, "args": {"name": name}})
}

/// Of a long path, only the slowest steps are listed.
fn summary(steps: &[(ActionTitle, Duration)], build: Duration) -> String {
    if steps.is_empty() {
        return "Critical path: no action ran.".into();
    }
    let mut shown: Vec<_> = (0..steps.len()).collect();
    shown.sort_by_key(|step| std::cmp::Reverse(steps[*step].1));
    shown.truncate(STEPS_SHOWN);
    shown.sort_unstable();
    let line = |(title, took): &(ActionTitle, Duration)| {
        format!("\n{:8.2} s  {}", took.as_secs_f64(), printable(&title.to_string()))
    };
    format!(
        "Critical path: {}, {:.2} s of the build's {:.2} s{}:{}",
        count(steps.len(), "action"),
        steps.iter().map(|(_, took)| took.as_secs_f64()).sum::<f64>(),
        build.as_secs_f64(),
        if shown.len() < steps.len() { "; the slowest" } else { "" },
        shown.iter().map(|step| line(&steps[*step])).collect::<String>(),
    )
}
