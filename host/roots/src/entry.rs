//! Defines what a root holds at a path, and why it may not be readable.

use belljar_store::Hash;

#[derive(Debug)]
pub struct RootEntry {
    pub name: String,
    pub kind: RootEntryKind,
    /// The content is known only in a root that is a tree.
    pub content: Option<(Hash, belljar_store::Kind)>,
}

/// The numbers enter the hash of a listing, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RootEntryKind {
    File = 0,
    Symlink = 1,
    Directory = 2,
    Submodule = 3,
    /// The entry is a device, socket or pipe.
    Special = 4,
    /// The entry's name is not UTF-8, so no description can spell it.
    Unnameable = 5,
}

impl RootEntryKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::File => "a file",
            Self::Symlink => "a symbolic link",
            Self::Directory => "a directory",
            Self::Submodule => "a git submodule, whose content is not in the tree",
            Self::Special => "a device, socket or pipe",
            Self::Unnameable => "a name that is not valid UTF-8",
        }
    }
}

/// Each text states the whole cause, and names the path.
#[derive(Debug)]
pub enum RootError {
    Missing(String),
    Unusable(String),
}

impl From<anyhow::Error> for RootError {
    fn from(error: anyhow::Error) -> Self {
        Self::Unusable(format!("{error:#}"))
    }
}

impl RootError {
    pub fn into_cause(self) -> String {
        let (Self::Missing(cause) | Self::Unusable(cause)) = self;
        cause
    }
}
