//! The file of `--profile`, in justbuild's format. It is written however the subcommand ends.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use belljar_executor::ActionExit;
use belljar_report::Diagnostic;
use serde_json::{Value, json};

use super::exit::{Exit, Outcome};
use super::output::{pretty, to_file};
use super::repos::Quiet;
use super::request::Request;
use belljar_base::json::reparse;
use belljar_build::Run;
use belljar_graph::{ActionIndex, Graph};

/// Without a path, nothing is gathered.
pub struct Profile(Option<(PathBuf, Mutex<Value>)>);

impl Profile {
    pub fn around<T>(
        subcommand: &str,
        request: &Request,
        work: impl FnOnce(&Arc<Self>) -> Outcome<T>,
    ) -> Outcome<T> {
        let start = |path| {
            // What is wrong with the options is said when they are used.
            let remote = request.remote.backend(&Quiet).unwrap_or_default().to_json();
            (
                path,
                Mutex::new(
                    json!({"subcommand": subcommand, "subcommand args": request.words, "remote": remote}),
                ),
            )
        };
        let profile = Arc::new(Self(request.profile.clone().map(start)));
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

    pub fn add_action(&self, graph: &Graph, action: ActionIndex, run: &Run) {
        self.edit(|profile| {
            profile["actions"][graph.action_id(action).to_string()] = describe(graph, action, run)
        });
    }

    fn finish<T>(&self, outcome: &Outcome<T>) -> Outcome {
        self.mark("stop time");
        let Some((path, profile)) = &self.0 else { return Ok(()) };
        let mut profile = profile.lock().unwrap_or_else(PoisonError::into_inner);
        let abort = outcome.as_ref().err();
        profile["exit code"] = json!(abort.map_or(0, |abort| abort.code));
        if let Some(error) = abort
            .filter(|abort| abort.code == Exit::Analysis as u8)
            .and_then(|abort| abort.error.as_ref())
        {
            profile["analysis errors"] = json!([Diagnostic::from_error(error).to_string()]);
        }
        to_file(path, pretty(&profile))
    }

    fn edit(&self, change: impl FnOnce(&mut Value)) {
        if let Some((_, profile)) = &self.0 {
            change(&mut profile.lock().unwrap_or_else(PoisonError::into_inner));
        }
    }
}

fn describe(graph: &Graph, action: ActionIndex, run: &Run) -> Value {
    let outputs = graph.action(action).outputs().zip(&run.outputs);
    let artifacts: Value = outputs
        .filter_map(|(path, output)| Some((path, output.as_ref().ok()?.hash.to_string())))
        .collect();
    let code = match run.exit {
        ActionExit::Code(code) => code,
        ActionExit::Signal(signal) => 128 + signal,
        ActionExit::TimedOut | ActionExit::Exceeded(_) => {
            128 + rustix::process::Signal::KILL.as_raw()
        }
    };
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
