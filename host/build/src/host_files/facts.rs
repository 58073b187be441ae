//! What was true of the host when a result was made.

use std::ffi::{OsStr, OsString};
use std::fmt;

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

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Fact {
    pub question: Question,
    pub answer: Answer,
}

/// What an action asked of the host.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Question {
    /// What is at this path?
    Status(OsString),
    /// What is at this path, and what is in it?
    Content(OsString),
    /// Where does the dynamic loader find the library of this name?
    Library(OsString),
}

/// Times, owners and inode numbers are no part of an answer, so touching a file changes none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Answer {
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
    /// A device, pipe or socket. The mode says which.
    Special {
        mode: u32,
    },
    /// We may not read it, though an action may have run it. Its stamp stands for its content.
    Unreadable(Vec<u8>),
    /// The loader's candidates, each with the flags that say which programs it is for.
    Libraries(Vec<(u32, OsString)>),
}

impl Question {
    /// The path, or the library's name.
    pub fn subject(&self) -> &OsStr {
        let (Self::Status(subject) | Self::Content(subject) | Self::Library(subject)) = self;
        subject
    }
}
