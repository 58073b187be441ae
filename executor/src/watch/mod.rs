//! Learns what an action uses of the host, by looking at each system call that names a path.
//!
//! A seccomp filter holds those calls for a `listener` or for a `tracer`. The listener is several
//! times cheaper, but a signal can make a held call fail. The tracer is exact, but a process can
//! have only one. An action that does not work under the listener is retried under the tracer, and
//! then unwatched.
//!
//! Invariant: no result is kept that the watching has changed.
//!
//! This is no security boundary: the mounts enforce, and the record only informs. An action that
//! deceives the watcher, say by changing a path after we have read it, only gets a stale result.

mod caller;
mod calls;
mod interpreter;
mod listener;
mod paths;
mod recorder;
mod rewrite;
mod tracer;

use std::io;

use rustix::process::{Pid, WaitStatus};

pub use self::caller::ProcFs;
pub use self::interpreter::interpreter_of;
use self::listener::SeccompListener;
pub use self::paths::{PathClass, PathClassifier};
pub use self::recorder::FootprintRecorder;
use self::tracer::{LaunchFn, Tracer};
use crate::protocol::{AbortReason, Observations, RetryReason, WatchMethod, WorkerMode};
use crate::variation::Variations;

pub enum Watcher {
    Listener(SeccompListener),
    Tracer(Box<Tracer>),
    Unwatched(Option<Variations>),
}

impl Watcher {
    /// Watches what this thread starts from now on.
    pub fn new(mode: WorkerMode) -> Result<Self, RetryReason> {
        Ok(match mode.watching {
            WatchMethod::Listener => {
                Self::Listener(SeccompListener::new().ok_or(RetryReason::NoListener)?)
            }
            WatchMethod::Tracer => Self::Tracer(Box::new(Tracer::new(mode.variations))),
            WatchMethod::Unwatched => Self::Unwatched(mode.variations),
        })
    }

    /// Starts an action. The paths that `start` tries in finding the program are recorded too.
    pub fn start(
        &mut self,
        recorder: Option<FootprintRecorder>,
        start: impl FnOnce(LaunchFn) -> io::Result<Pid>,
    ) -> Result<Pid, AbortReason> {
        match (self, recorder) {
            (Self::Tracer(tracer), Some(recorder)) => return tracer.start(recorder, start),
            (Self::Listener(listener), Some(recorder)) => listener.begin(recorder),
            _ => {}
        }
        start(|mut command| Ok(Pid::from_child(&command.spawn()?)))
            .map_err(AbortReason::CannotStart)
    }

    /// Deals with a traced thread that has stopped.
    pub fn handle_stop(&mut self, thread: Pid, status: WaitStatus) {
        if let Self::Tracer(tracer) = self {
            tracer.handle_stop(thread, status);
        }
    }

    /// Why the action should be ended and retried, if it should. SIGCHLD announces a new reason.
    pub fn retry_reason(&self) -> Option<RetryReason> {
        match self {
            Self::Listener(listener) => listener.retry_reason(),
            Self::Tracer(tracer) => tracer.retry_reason(),
            Self::Unwatched(_) => None,
        }
    }

    /// Stops watching an action whose first process has ended. `kill` must end its other processes.
    pub fn end(
        &mut self,
        kill: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Result<Observations, AbortReason>> {
        Ok(match self {
            Self::Listener(listener) => listener.end(kill)?.map_err(AbortReason::Retry),
            Self::Tracer(tracer) => kill().map(|()| tracer.end())?,
            Self::Unwatched(variations) => {
                kill()?;
                let reason = "the action cannot be traced";
                let unapplied =
                    variations.iter().flat_map(|_| rewrite::unapplied(reason)).collect();
                Ok(Observations { unapplied, ..Observations::default() })
            }
        })
    }
}
