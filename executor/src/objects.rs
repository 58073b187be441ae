//! All that the executor knows of the store.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::Hash;
use std::io;
use std::path::PathBuf;

/// What an entry of a directory is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StoredKind {
    File,
    Executable,
    Symlink,
    Directory,
}

/// One name in a stored directory.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StoredEntry<Id> {
    pub name: OsString,
    pub kind: StoredKind,
    pub id: Id,
}

/// Where inputs come from and outputs go.
pub trait ObjectStore: Send + Sync {
    /// Equal kinds and ids mean equal content.
    type Id: Clone + Eq + Hash + Send + Sync;

    /// The entries of a directory, in any order.
    fn list(&self, directory: &Self::Id) -> io::Result<Vec<StoredEntry<Self::Id>>>;

    /// The path of a stored file, with mode 0444 or 0555 and an mtime of 0.
    ///
    /// Its content must never change. It may be hard-linked, which changes its ctime.
    fn file(&self, id: &Self::Id, executable: bool) -> io::Result<PathBuf>;

    /// Where a stored symbolic link points.
    fn link_target(&self, id: &Self::Id) -> io::Result<OsString>;

    /// Copies a file, open at its start, into the store while hashing it.
    fn put_file(&self, file: &mut File, executable: bool) -> io::Result<Self::Id>;

    /// Stores a symbolic link.
    fn put_link(&self, target: &OsStr) -> io::Result<Self::Id>;

    /// Stores a directory whose entries are stored already. They come in any order.
    fn put_directory(&self, entries: Vec<StoredEntry<Self::Id>>) -> io::Result<Self::Id>;
}
