//! The interface through which the executor reads and writes the store.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::Hash;
use std::io;
use std::path::{Path, PathBuf};

/// The type of an entry in a stored directory.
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

/// The store that inputs come from and outputs go to.
pub trait ObjectStore: Send + Sync {
    /// Equal kinds and ids mean equal content.
    type Id: Clone + Eq + Hash + Send + Sync;

    /// Lists the entries of a directory, in any order.
    fn list(&self, directory: &Self::Id) -> io::Result<Vec<StoredEntry<Self::Id>>>;

    /// Returns the path of a stored file, which has mode 0444 or 0555 and an mtime of 0.
    ///
    /// Its content must never change.
    fn file(&self, id: &Self::Id, executable: bool) -> io::Result<PathBuf>;

    /// Returns the target of a stored symbolic link.
    fn link_target(&self, id: &Self::Id) -> io::Result<OsString>;

    /// Copies a file, open at its start, into the store while hashing it.
    fn put_file(&self, file: &mut File, executable: bool) -> io::Result<Self::Id>;

    /// Stores a symbolic link.
    fn put_link(&self, target: &OsStr) -> io::Result<Self::Id>;

    /// Stores a directory whose entries are stored already. They come in any order.
    fn put_directory(&self, entries: Vec<StoredEntry<Self::Id>>) -> io::Result<Self::Id>;

    /// Says whether a file, open at its start, has the content that `id` names.
    fn is_content_of(&self, file: &mut File, id: &Self::Id) -> io::Result<bool>;

    /// Offers the `directory` in which `tree` is staged, to be moved away and kept for later. The
    /// `style` is a word for the dates and modes in it.
    fn keep_staged(&self, _style: &str, _tree: &Self::Id, _directory: &Path) {}

    /// Lists the trees that are kept in this style.
    fn staged_trees(&self, _style: &str) -> Vec<Self::Id> {
        Vec::new()
    }

    /// Moves a kept tree to the new path `directory`, unless it has gone since it was listed.
    fn take_staged(&self, _style: &str, _tree: &Self::Id, _directory: &Path) -> bool {
        false
    }
}
