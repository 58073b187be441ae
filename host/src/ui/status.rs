//! The live status of a build: a bar, and the actions that have been running longest.

use std::sync::Arc;
use std::time::Instant;

use belljar_base::text::printable;
use belljar_build::{Event, Observer, Progress};
use belljar_graph::{ActionIndex, Graph};
use belljar_history::{ActionTitle, ActionTitles};

use super::console::Console;

const RUNNING_SHOWN: usize = 8;
const BAR_WIDTH: usize = 20;

pub struct LiveStatus {
    pub console: Arc<Console>,
    pub titles: Arc<ActionTitles>,
    /// The command began at this moment.
    pub began: Instant,
}

impl Observer for LiveStatus {
    fn observe(&self, graph: &Graph, event: &Event) {
        if let Event::Progress(progress) = event {
            self.console
                .set_status(&lines(progress, self.began, |action| self.titles.get(graph, action)));
        }
    }
}

fn lines(
    progress: &Progress,
    began: Instant,
    title: impl Fn(ActionIndex) -> ActionTitle,
) -> Vec<String> {
    let Progress { needed, cached, executed, running, .. } = progress;
    let filled = (BAR_WIDTH * executed).checked_div(needed - cached).unwrap_or(BAR_WIDTH);
    let mut lines = vec![format!(
        "[{:BAR_WIDTH$}] {}/{needed} actions, {cached} cached, {} running, {:.1} s",
        "=".repeat(filled),
        cached + executed,
        running.len(),
        began.elapsed().as_secs_f64(),
    )];
    lines.extend(running.iter().take(RUNNING_SHOWN).map(|(action, since)| {
        let title = printable(&title(*action).to_string());
        format!("{:7.1} s  {title}", since.elapsed().as_secs_f64())
    }));
    if let Some(more @ 1..) = running.len().checked_sub(RUNNING_SHOWN) {
        lines.push(format!("{:11}and {more} more", ""));
    }
    lines
}
