//! Learns what an action uses of the host, by looking at each system call that names a path.
//!
//! A seccomp filter holds those calls up, for a `listener` or for a `tracer`. The listener is
//! several times cheaper, but a signal can make a held call fail; the tracer is exact, but a
//! process can have only one. An action that either does not suit is run again with the next,
//! and in the end unwatched.
//!
//! Invariant: no result is kept that the watching has changed.
//!
//! This is no security boundary. Mounts enforce, and the record only informs: an action that
//! sets out to deceive it, say by changing a path after we have read it, only earns a stale result.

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

/// Runs a command, in a new process or in place of this one.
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

    /// Starts an action. What `start` does to find its program is recorded too.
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

    /// Why there is no use in letting the action go on. When this changes, SIGCHLD is raised.
    pub fn unfit(&self) -> Option<Unfit> {
        match self {
            Self::Listener(listener) => listener.unfit(),
            Self::Tracer(tracer) => tracer.unfit(),
            Self::Not(_) => None,
        }
    }

    /// Ends the watch on an action whose leader has ended. `kill` ends what is left of it.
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
