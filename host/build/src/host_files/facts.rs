//! Defines the facts that were true of the host when a result was made.

use std::ffi::{OsStr, OsString};
use std::fmt;

use belljar_executor::{Appearance, ViewAccess};
use serde::{Deserialize, Serialize};
use sha2::Digest as _;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Sha256(pub [u8; 32]);

impl Sha256 {
    pub fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }
}

impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostFact {
    pub question: HostQuery,
    pub answer: HostState,
}

/// A query is what an action asked of the host. Stored facts and their ids name these variants by
/// position, so new ones go last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum HostQuery {
    /// The action asked what is at this path.
    Status(OsString),
    /// The action asked what is at this path, and read it.
    Content(OsString),
    /// The action asked where the dynamic loader finds the library of this name.
    Library(OsString),
    /// The action followed a link that the sandbox made up, and that goes straight to where this
    /// path leads on the host.
    Destination(OsString),
    /// The action asked which processor it runs on.
    Processor,
    /// The action looked at a path where the sandbox does not show the host.
    View(OsString, ViewAccess),
    /// The result was found by what its action read. As a fact, that passes on to all that is made
    /// from the result, such as an export target, and keeps it from builds that go by exact keys.
    MatchByReads,
    /// The result came from the remote cache of this name. That passes on in the same way, and keeps
    /// it from builds that do not read that cache.
    RemoteCache(OsString),
}

/// A state is the host's answer to a query. Times, owners and inode numbers are no part of it, so
/// touching a file changes none. As in a query, new variants go last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum HostState {
    Missing,
    /// A directory on the way may not be entered.
    Denied,
    Link(OsString),
    File {
        mode: u32,
        size: u64,
        content: Option<Sha256>,
    },
    Directory {
        mode: u32,
        listing: Option<Sha256>,
    },
    /// The path holds a device, pipe or socket. The mode says which.
    Special {
        mode: u32,
    },
    /// We may not read the file, though an action may have run it. Its stamp stands for its
    /// content.
    Unreadable(Vec<u8>),
    /// These are the loader's candidates, each with the flags that say which programs it is for.
    Libraries(Vec<(u32, OsString)>),
    /// The path leads here, if anywhere, once all links are followed.
    Destination(Option<OsString>),
    Processor(Sha256),
    /// The sandbox does not show the path. Landlock still lets a link there be followed, so its
    /// target counts.
    Hidden {
        link: Option<OsString>,
    },
    View(Appearance),
    Accepted,
}

impl HostQuery {
    /// Whether this marks how a result was found, and says nothing of its action.
    pub fn is_mark(&self) -> bool {
        matches!(self, Self::MatchByReads | Self::RemoteCache(_))
    }

    /// Returns the path, or the library's name.
    pub fn subject(&self) -> &OsStr {
        match self {
            Self::Status(subject)
            | Self::Content(subject)
            | Self::Library(subject)
            | Self::Destination(subject)
            | Self::RemoteCache(subject)
            | Self::View(subject, _) => subject,
            Self::Processor => super::processor::CPUINFO.as_ref(),
            Self::MatchByReads => "--key".as_ref(),
        }
    }
}
