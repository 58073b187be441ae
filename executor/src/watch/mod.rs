//! Learns what an action uses of the host and of its inputs, from each call that names a path.
//!
//! A seccomp filter holds those `calls` for a `listener`, which hands them to the `recorder`. A
//! signal would make a held call fail with `EINTR`, so the `tracer` follows every thread, sees each
//! signal first, and has the kernel repeat the call; see `signals`.
//!
//! The tracer can also hold the calls itself, at several times the cost. It does so where there can
//! be no listener, and in an audit, which has to `rewrite` their results and to record its
//! `processes`.
//!
//! Invariant: watching makes no call fail that could not fail in the same way without it.
//!
//! This is no security boundary: the mounts enforce, and the record only informs. An action that
//! deceives the watcher, say by changing a path after we have read it, only gets a stale result.

mod announcer;
mod audit;
mod caller;
mod calls;
mod inputs;
mod interpreter;
mod listener;
mod paths;
mod processes;
mod recorder;
mod rewrite;
mod signals;
mod spin;
mod tracer;
mod unshown;

use std::io;
use std::path::Path;

use rustix::process::{Pid, WaitStatus};

pub use self::announcer::ReadAnnouncer;
pub use self::caller::ProcFs;
#[cfg(test)]
pub use self::calls::names_with_paths;
pub use self::interpreter::interpreter_of;
pub use self::paths::{PathClass, PathClassifier};
pub use self::recorder::FootprintRecorder;
use self::tracer::{LaunchFn, Tracer};
use crate::incomplete::{RetryReason, UnwatchedReason};
use crate::protocol::{AbortReason, Observations, WorkerMode};
use crate::variation::Variations;

pub enum Watcher {
    Tracer(Box<Tracer>),
    Unwatched(UnwatchedReason, Option<Variations>),
}

impl Watcher {
    /// Prepares to watch what this thread starts from now on, whose processes `proc` must show.
    /// The actions find their inputs at `root`.
    pub fn new(mode: WorkerMode, proc: Option<&ProcFs>, root: &Path) -> Self {
        match (mode.unwatched, proc) {
            (None, Some(proc)) => {
                Self::Tracer(Tracer::new(proc.clone(), mode.variations, root).into())
            }
            (reason, _) => {
                Self::Unwatched(reason.unwrap_or(UnwatchedReason::NotRequested), mode.variations)
            }
        }
    }

    /// Starts an action. The paths that `start` tries in finding the program are recorded too.
    pub fn start(
        &mut self,
        recorder: Option<FootprintRecorder>,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> Result<Pid, AbortReason> {
        match (self, recorder) {
            (Self::Tracer(tracer), Some(recorder)) => tracer.start(recorder, start),
            _ => start(|mut command| Ok(Pid::from_child(&command.spawn()?)))
                .map_err(AbortReason::CannotStart),
        }
    }

    /// Deals with a thread that has stopped or ended.
    pub fn handle_event(&mut self, thread: Pid, status: WaitStatus) {
        if let Self::Tracer(tracer) = self {
            tracer.handle_event(thread, status);
        }
    }

    /// Does the work that the listener has announced with SIGCHLD. Fails if the action has to be
    /// ended and retried.
    pub fn poll(&mut self) -> Result<(), RetryReason> {
        match self {
            Self::Tracer(tracer) => tracer.poll(),
            Self::Unwatched(..) => Ok(()),
        }
    }

    /// Returns what was observed of an action whose processes are all dead.
    pub fn end(&mut self) -> Result<Observations, AbortReason> {
        match self {
            Self::Tracer(tracer) => tracer.end(),
            Self::Unwatched(reason, variations) => {
                let cause = "the action cannot be traced";
                let unapplied = variations.iter().flat_map(|_| rewrite::unapplied(cause)).collect();
                Ok(Observations { unapplied, ..Observations::unwatched(*reason) })
            }
        }
    }
}
