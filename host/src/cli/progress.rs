//! What is said about a build while it runs: a live status, or now and then a line.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use belljar_base::text::printable;
use belljar_build::Progress;
use belljar_graph::ActionIndex;
use belljar_history::Title;

const RUNNING_SHOWN: usize = 8;
const BAR_WIDTH: usize = 20;

/// The time until the first line. Each later one waits half as long again.
const FIRST_LINE_AFTER: Duration = Duration::from_secs(3);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// A heading, and the actions that have been running longest.
pub fn status(
    progress: &Progress,
    began: Instant,
    title: impl Fn(ActionIndex) -> Title,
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

/// When the last line was due, and how long after that the next is.
pub struct LineTimer(Mutex<(Instant, Duration)>);

impl LineTimer {
    pub fn start() -> Self {
        Self(Mutex::new((Instant::now(), FIRST_LINE_AFTER)))
    }

    pub fn take_turn(&self) -> bool {
        let (last, silence) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_due = last.elapsed() >= *silence;
        if is_due {
            (*last, *silence) = (Instant::now(), LONGEST_SILENCE.min(*silence * 3 / 2));
        }
        is_due
    }
}
