//! How often a long task writes a line of progress, so that a log file gets only a few.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The time until the first line of progress. Each later one waits half as long again.
const FIRST_LINE_AFTER: Duration = Duration::from_secs(3);
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// It holds when the last line was due, and how long after that the next one is.
pub struct ProgressPace(Mutex<(Instant, Duration)>);

impl Default for ProgressPace {
    fn default() -> Self {
        Self(Mutex::new((Instant::now(), FIRST_LINE_AFTER)))
    }
}

impl ProgressPace {
    pub fn is_due(&self) -> bool {
        let (last, silence) = &mut *self.0.lock();
        let is_due = last.elapsed() >= *silence;
        if is_due {
            (*last, *silence) = (Instant::now(), LONGEST_SILENCE.min(*silence * 3 / 2));
        }
        is_due
    }
}
