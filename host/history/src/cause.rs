//! A reason for an action to run that is not another action of the same build.

use serde::{Deserialize, Serialize};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Cause {
    Differs {
        subject: Subject,
        name: String,
        change: Change,
    },
    /// The words that have left the command, and those that have come. Neither, if only
    /// their order or spacing is new.
    Arguments {
        removed: Vec<String>,
        added: Vec<String>,
    },
    /// An input comes from this action, which an earlier build ran.
    MadeEarlier(String),
    /// The actions see another view of the host, or go to another endpoint.
    Confinement,
    New,
    FailedBefore,
    NeverCached,
    HasNetwork,
    /// What it used of the host was not known in full.
    Unwatched,
    NotInCache,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Subject {
    Source,
    /// Named by where the action finds it, since no more is known.
    Input,
    HostFile,
    HostLibrary,
    Configuration,
    Environment,
    Property,
    Output,
    Directory,
    Option,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Change {
    /// Files have no values.
    Added(Option<String>),
    Removed(Option<String>),
    Changed(Option<(String, String)>),
}
