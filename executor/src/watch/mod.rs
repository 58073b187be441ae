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
mod disguise;
mod listener;
mod paths;
mod programs;
mod recorder;
mod territory;
mod tracer;

use std::io;
use std::process::Command;

use rustix::process::{Pid, WaitStatus};

use crate::protocol::{Mode, Seen, Unfit, Watching};
use crate::{UnappliedVariation, Variations};
pub use caller::Proc;
use listener::Listener;
pub use recorder::Recorder;
pub use territory::{Region, Territory};
use tracer::Tracer;

pub enum Watch {
    Listener(Listener),
    Tracer(Box<Tracer>),
    Not(Option<Variations>),
}

/// Runs a command, either in a new process or in place of the current one.
pub type Launch = fn(Command) -> io::Result<Pid>;

/// Why a command has no result.
pub enum Aborted {
    CannotStart(io::Error),
    Unfit(Unfit),
}

impl Watch {
    /// Watches what this thread starts from now on.
    pub fn new(mode: Mode) -> Result<Self, Unfit> {
        Ok(match mode.watching {
            Watching::Listener => Self::Listener(Listener::new().ok_or(Unfit::NoListener)?),
            Watching::Tracer => Self::Tracer(Box::new(Tracer::new(mode.variations))),
            Watching::Not => Self::Not(mode.variations),
        })
    }

    /// Starts an action. The paths that `start` tries in finding the program are recorded too.
    pub fn start(
        &mut self,
        recorder: Option<Recorder>,
        start: impl FnOnce(Launch) -> io::Result<Pid>,
    ) -> Result<Pid, Aborted> {
        match (self, recorder) {
            (Self::Tracer(tracer), Some(recorder)) => return tracer.start(recorder, start),
            (Self::Listener(listener), Some(recorder)) => listener.begin(recorder),
            _ => {}
        }
        start(|mut command| Ok(Pid::from_child(&command.spawn()?))).map_err(Aborted::CannotStart)
    }

    /// Deals with a traced thread that has stopped.
    pub fn attend(&mut self, thread: Pid, status: WaitStatus) {
        if let Self::Tracer(tracer) = self {
            tracer.attend(thread, status);
        }
    }

    /// Why the action should be ended and retried, if it should. SIGCHLD announces a new reason.
    pub fn unfit(&self) -> Option<Unfit> {
        match self {
            Self::Listener(listener) => listener.unfit(),
            Self::Tracer(tracer) => tracer.unfit(),
            Self::Not(_) => None,
        }
    }

    /// Stops watching an action whose first process has ended. `kill` must end its other processes.
    pub fn end(
        &mut self,
        kill: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Result<Seen, Aborted>> {
        Ok(match self {
            Self::Listener(listener) => listener.end(kill)?.map_err(Aborted::Unfit),
            Self::Tracer(tracer) => kill().map(|()| tracer.end())?,
            Self::Not(variations) => {
                kill()?;
                let reason = "the action cannot be traced";
                let unapplied: Vec<UnappliedVariation> =
                    variations.iter().flat_map(|_| disguise::unapplied(reason)).collect();
                Ok(Seen { unapplied, ..Seen::default() })
            }
        })
    }
}
