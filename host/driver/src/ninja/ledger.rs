//! Keeps, in the build directory, which of its files are results and which edges were learnt.
//!
//! Invariants: a file is entered before it is written, and both happen under a lock. So no build
//! takes another's result for a plain file, even if that build is still running or was killed.
//! Without any ledger, a declared output is still never taken for an input, and is compared with its
//! result.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use belljar_base::stamp::{is_settled, stamp};
use belljar_store::{Hash, Kind, has_content};
use cap_std::fs::{Dir, OpenOptions};
use serde::{Deserialize, Serialize};

const FILE_NAME: &str = ".belljar_ledger";
const UNFINISHED_FILE_NAME: &str = ".belljar_ledger.new";
const LOCK_FILE_NAME: &str = ".belljar_lock";
/// A result has this name, in its own directory, until it is complete.
pub const PARTIAL_FILE_NAME: &str = ".belljar_partial";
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
    stamp: String,
    /// A pending file is about to be written, and the stamp is that of the result which it replaces.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_pending: bool,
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

/// While this lives, no other build places results. No step runs meanwhile.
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
        // A build may have been killed between removing the old ledger and renaming the new one.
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
    /// Whether an intact file is sure to have the content `id`. A directory has none.
    pub fn vouches_for(&self, id: Option<&str>) -> bool {
        self.content.as_ref().map_or(id.is_none(), |it| it.is_settled && id == Some(&it.id))
    }

    /// Whether `path` has not been touched since it was put there.
    pub fn is_intact(&self, path: &Path) -> bool {
        let Ok(status) = path.symlink_metadata() else { return false };
        let Some(content) = &self.content else { return status.is_dir() };
        content.stamp == stamp_of(&status)
            || (content.is_pending && content.is_content_of(path, &status) == Some(true))
    }
}

impl PlacedContent {
    pub fn new(id: String, status: Metadata) -> Self {
        let stamp = stamp_of(&status);
        let status = cap_std::fs::Metadata::from_just_metadata(status);
        let is_settled = is_settled(&status, SystemTime::now());
        Self { id, stamp, is_pending: false, is_settled }
    }

    /// `replaced` is the status of the result that lies there now, if one does.
    pub fn pending(id: String, replaced: Option<Metadata>) -> Self {
        let stamp = replaced.as_ref().map(stamp_of);
        Self { id, stamp: stamp.unwrap_or_default(), is_pending: true, is_settled: false }
    }

    fn is_content_of(&self, path: &Path, status: &Metadata) -> Option<bool> {
        let hash = Hash::from_hex(self.id.split_once(':')?.0)?;
        if status.is_symlink() {
            return Some(
                hash.is_id_of(Kind::Symlink, path.read_link().ok()?.as_os_str().as_bytes()),
            );
        }
        let mut file = status.is_file().then(|| File::open(path))?.ok()?;
        has_content(status.len(), &mut file, hash, Kind::File).ok()
    }
}

fn stamp_of(status: &Metadata) -> String {
    hex::encode(stamp(&cap_std::fs::Metadata::from_just_metadata(status.clone())))
}
