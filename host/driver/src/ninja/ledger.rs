//! Keeps, in the build directory, which of its files are results and which edges were learnt.
//!
//! Invariants: a file is entered before it is written, and both happen under a lock. So no build
//! takes another's result for a plain file, even if that build is still running or was killed.
//! Without any ledger, a declared output is still never taken for an input, and is compared with its
//! result.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use belljar_base::stamp::{is_settled, stamp};
use cap_std::fs::{Dir, OpenOptions};
use serde::{Deserialize, Serialize};

const FILE_NAME: &str = ".belljar_ledger";
const UNFINISHED_FILE_NAME: &str = ".belljar_ledger.new";
const LOCK_FILE_NAME: &str = ".belljar_lock";
pub const OWN_FILES: [&str; 3] = [FILE_NAME, UNFINISHED_FILE_NAME, LOCK_FILE_NAME];
const FORMAT: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    format: u32,
    /// Each step has the id of the result that was put into the directory last.
    pub steps: BTreeMap<String, String>,
    pub files: BTreeMap<String, PlacedFile>,
    pub edges: BTreeSet<LearntEdge>,
    /// This hashes the results that were put into the directory last, if the stamps above vouch for
    /// all of their files and no step lacked an edge. The same results then need no second look.
    pub concluded: Option<String>,
}

/// A file, link or directory that a step has made.
#[derive(Serialize, Deserialize)]
pub struct PlacedFile {
    pub step: String,
    /// A directory has no content, since what is in it has entries of its own.
    pub content: Option<PlacedContent>,
}

#[derive(Serialize, Deserialize)]
pub struct PlacedContent {
    pub id: String,
    /// This is empty until the file has been written.
    stamp: String,
    /// Whether the stamp was old enough that any later change must have changed it.
    pub is_settled: bool,
}

/// The step `consumer` looks for `path`, which `producer` makes, and the manifest has no edge
/// between the two.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LearntEdge {
    pub consumer: String,
    pub producer: String,
    pub path: String,
}

/// While this lives, no other build changes the ledger or its files. No step runs meanwhile.
pub struct LedgerLock {
    _file: Option<File>,
}

impl Ledger {
    /// Waits for the lock, and then loads. A directory that cannot be locked, such as a read-only
    /// one, is used without.
    pub fn lock(directory: &Path) -> (LedgerLock, Self) {
        let lock = || {
            let top = Dir::open_ambient_dir(directory, cap_std::ambient_authority())?;
            let mut options = OpenOptions::new();
            let file =
                top.open_with(LOCK_FILE_NAME, options.read(true).write(true).create(true))?;
            let file = file.into_std();
            file.lock().map(|()| file)
        };
        (LedgerLock { _file: lock().ok() }, Self::load(directory))
    }

    pub fn load(directory: &Path) -> Self {
        // The second is complete if `save` was killed with the first removed.
        let paths = [FILE_NAME, UNFINISHED_FILE_NAME].map(|name| directory.join(name));
        let path = paths.into_iter().find(|path| path.is_file());
        let read = path.and_then(|path| serde_json::from_slice(&fs::read(path).ok()?).ok());
        let mut ledger: Self = read.filter(|it: &Self| it.format == FORMAT).unwrap_or_default();
        // Files are removed by these paths.
        ledger.files.retain(|path, _| belljar_path::is_plain(path));
        Self { format: FORMAT, ..ledger }
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        let (unfinished, path) = (directory.join(UNFINISHED_FILE_NAME), directory.join(FILE_NAME));
        let write = || {
            let text = serde_json::to_vec(self)?;
            if path.is_file() && fs::read(&path).is_ok_and(|old| old == text) {
                return Ok(());
            }
            _ = fs::remove_file(&unfinished);
            fs::write(&unfinished, text)?;
            // Renaming over a file makes ext4 wait for the disk.
            _ = fs::remove_file(&path);
            fs::rename(&unfinished, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

impl PlacedFile {
    /// Whether the file, if intact, is sure to have this content, or without any to be a directory.
    pub fn vouches_for(&self, id: Option<&str>) -> bool {
        self.content.as_ref().map_or(id.is_none(), |it| it.is_settled && id == Some(&it.id))
    }

    /// Whether `path` has not been touched since it was put there.
    pub fn is_intact(&self, path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|status| match &self.content {
            None => status.is_dir(),
            Some(content) if content.stamp.is_empty() => true,
            Some(content) => content.stamp == PlacedContent::new(String::new(), status).stamp,
        })
    }
}

impl PlacedContent {
    pub fn unwritten(id: String) -> Self {
        Self { id, stamp: String::new(), is_settled: false }
    }

    pub fn new(id: String, status: Metadata) -> Self {
        let status = cap_std::fs::Metadata::from_just_metadata(status);
        let is_settled = is_settled(&status, SystemTime::now());
        Self { id, stamp: hex::encode(stamp(&status)), is_settled }
    }
}
