//! The reasons why an action is restarted, and why it is not known in full what it used of the host.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

/// Why an action's result must not be cached. Each message can follow "is not cached: ".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum IncompleteRecord {
    #[error(transparent)]
    Unwatched(#[from] UnwatchedReason),
    /// The text is the cause, such as a process that forbids reading its memory.
    #[error("one of its system calls could not be recorded: {0}")]
    UnrecordedCall(String),
    #[error("it used the host's {}, which is a device, pipe or socket", .0.display())]
    SpecialFile(OsString),
    #[error("the host's {} may have changed while it ran", .0.display())]
    HostChanged(OsString),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum UnwatchedReason {
    /// The action has no sandbox, or is interactive.
    #[error("it was not watched")]
    NotRequested,
    #[error("it had the network")]
    Network,
    #[error("it could not be watched, because this machine forbids `ptrace`")]
    NoTracer,
    #[error("it could not be watched, because it watches its own processes")]
    WatchesItself,
}

/// Why an action has to be run in another mode. Each message can follow "was restarted: ".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum RetryReason {
    #[error("no overlay can be mounted on this file system")]
    NoOverlay,
    #[error("this machine forbids `ptrace`")]
    NoTracer,
    #[error("it renames an input directory, which an unprivileged overlay refuses")]
    RenamesInput,
    #[error("it watches its own processes, which only one party can do")]
    WatchesItself,
    #[error("the copy of its inputs that an earlier build had left was damaged")]
    DamagedInputs,
}
