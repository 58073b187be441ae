//! Logs the command of each action, for `--verbose`.

use std::sync::Arc;

use belljar_driver::{Event, Graph, Log, Observer};
use serde_json::json;

use super::console::Console;

pub struct CommandLog(pub Arc<Console>);

impl Observer for CommandLog {
    fn observe(&self, graph: &Graph, event: &Event) {
        if let Event::Ran { action, run } = event {
            let how = if run.took.is_some() { "Ran" } else { "Cached" };
            self.0.info(&format!("{how}: {}", json!(graph.action(*action).command)));
        }
    }
}
