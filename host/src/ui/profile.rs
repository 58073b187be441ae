//! The file of `--profile`, in justbuild's format. It is written however the command ends.

use std::path::PathBuf;
use std::sync::Arc;

use belljar_base::json::reparse;
use belljar_build::{ActionRun, Event, Observer};
use belljar_driver::ErrorKind;
use belljar_graph::{ActionIndex, Graph};
use belljar_report::Silent;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::exit::{self, Outcome};
use crate::options::workspace::WorkspaceOptions;
use crate::output::{pretty, to_file};

/// Without a path, nothing is gathered.
pub struct Profile(Option<(PathBuf, Mutex<Value>)>);

impl Observer for Profile {
    fn observe(&self, graph: &Graph, event: &Event) {
        if let Event::Ran { action, run } = *event {
            self.edit(|profile| {
                profile["actions"][graph.action_id(action).to_string()] =
                    describe(graph, action, run)
            });
        }
    }
}

impl Profile {
    pub fn around<T>(
        command: &str,
        words: &[String],
        options: &WorkspaceOptions,
        work: impl FnOnce(&Arc<Self>) -> Outcome<T>,
    ) -> Outcome<T> {
        let start = |path| {
            // What is wrong with the options is said when they are used.
            let remote = options.remote.backend(&Silent).unwrap_or_default().to_json();
            let head = json!({"subcommand": command, "subcommand args": words, "remote": remote});
            (path, Mutex::new(head))
        };
        let profile = Arc::new(Self(options.profile.clone().map(start)));
        profile.mark("start time");
        let outcome = work(&profile);
        let written = profile.finish(&outcome);
        outcome.and_then(|result| written.map(|()| result))
    }

    /// Records the present time under `key`.
    pub fn mark(&self, key: &str) {
        self.edit(|profile| profile[key] = json!(jiff::Timestamp::now().as_second()));
    }

    pub fn set_request(&self, target: &Value, configuration: &str) {
        self.edit(|profile| {
            (profile["target"], profile["configuration"]) = (target.clone(), reparse(configuration))
        });
    }

    fn finish<T>(&self, outcome: &Outcome<T>) -> Outcome {
        self.mark("stop time");
        let Some((path, profile)) = &self.0 else { return Ok(()) };
        let mut profile = profile.lock();
        profile["exit code"] = json!(exit::code(outcome));
        if let Err(failure) = outcome
            && failure.kind() == Some(ErrorKind::Analysis)
            && let Some(diagnostic) = failure.diagnostic()
        {
            profile["analysis errors"] = json!([diagnostic.to_string()]);
        }
        to_file(path, pretty(&profile))
    }

    fn edit(&self, change: impl FnOnce(&mut Value)) {
        if let Some((_, profile)) = &self.0 {
            change(&mut profile.lock());
        }
    }
}

fn describe(graph: &Graph, action: ActionIndex, run: &ActionRun) -> Value {
    let outputs = graph.action(action).outputs().zip(&run.outputs);
    let artifacts: Value = outputs
        .filter_map(|(path, output)| Some((path, output.as_ref().ok()?.hash.to_string())))
        .collect();
    let code = exit::status(run.exit);
    let entries = [
        Some(("artifacts", artifacts)),
        Some(("cached", json!(run.took.is_none()))),
        run.took.map(|took| ("duration", json!(took.as_secs_f64()))),
        (code != 0).then(|| ("exit code", json!(code))),
        (run.stdout.size > 0).then(|| ("stdout", json!(run.stdout.hash.to_string()))),
        (run.stderr.size > 0).then(|| ("stderr", json!(run.stderr.hash.to_string()))),
    ];
    entries.into_iter().flatten().collect()
}
