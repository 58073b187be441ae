//! Waits busily for the next held call, on kernels that cannot wake a listener where its caller ran.
//!
//! If a processor is idle, such a kernel puts the two on different ones, and waking each from sleep
//! costs several times as much as the call. Calls come in bursts, so the listener stays awake for a
//! moment after each. Where that does not pay, as on a busy machine, it is tried ever more rarely.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const PATIENCE: Duration = Duration::from_micros(60);
const MAX_SKIPPED: u32 = 255;

#[derive(Default)]
pub struct Spinner {
    /// This many waits are left out after the next one that is in vain.
    penalty: u32,
    to_skip: u32,
}

impl Spinner {
    /// Returns once a call is waiting at the `listener`, or when it is better to sleep.
    pub fn wait(&mut self, listener: &OwnedFd) {
        if let Some(left) = self.to_skip.checked_sub(1) {
            self.to_skip = left;
            return;
        }
        let (start, mut fds) = (Instant::now(), [PollFd::new(listener, PollFlags::IN)]);
        let mut is_waiting = || poll(&mut fds, Some(&Timespec::default())) != Ok(0);
        // The caller may have run in our place just now, which says nothing about waiting for it.
        if is_waiting() {
            return;
        }
        while start.elapsed() < PATIENCE {
            if is_waiting() {
                self.penalty = 0;
                return;
            }
        }
        (self.to_skip, self.penalty) = (self.penalty, MAX_SKIPPED.min(2 * self.penalty + 1));
    }
}
