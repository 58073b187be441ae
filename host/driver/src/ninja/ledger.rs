//! Keeps, in the build directory, which of its files are results and which edges were learnt.
//!
//! Invariant: a ledger that is lost or damaged costs only time. A declared output is never taken
//! for an input, and is compared with its result unless the ledger vouches for it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use belljar_base::stamp::{is_settled, stamp};
use serde::{Deserialize, Serialize};

pub const FILE_NAME: &str = ".belljar_ledger";
pub const UNFINISHED_FILE_NAME: &str = ".belljar_ledger.new";
const FORMAT: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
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
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PlacedFile {
    pub step: String,
    /// A directory has no content, since what is in it has entries of its own.
    pub content: Option<PlacedContent>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PlacedContent {
    pub id: String,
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

impl Ledger {
    pub fn load(directory: &Path) -> Self {
        let path = Some(directory.join(FILE_NAME)).filter(|path| path.is_file());
        let read = path.and_then(|path| serde_json::from_slice(&fs::read(path).ok()?).ok());
        let mut ledger: Self = read.filter(|it: &Self| it.format == FORMAT).unwrap_or_default();
        // Files are removed by these paths.
        ledger.files.retain(|path, _| belljar_path::is_plain(path));
        Self { format: FORMAT, ..ledger }
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        let (unfinished, path) = (directory.join(UNFINISHED_FILE_NAME), directory.join(FILE_NAME));
        let write = || {
            _ = fs::remove_file(&unfinished);
            fs::write(&unfinished, serde_json::to_vec(self)?)?;
            // Renaming over a file makes ext4 wait for the disk.
            _ = fs::remove_file(&path);
            fs::rename(&unfinished, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

impl PlacedFile {
    /// Whether `path` has not been touched since it was put there.
    pub fn is_intact(&self, path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|status| match &self.content {
            None => status.is_dir(),
            Some(content) => content.stamp == PlacedContent::new(String::new(), status).stamp,
        })
    }
}

impl PlacedContent {
    pub fn new(id: String, status: Metadata) -> Self {
        let status = cap_std::fs::Metadata::from_just_metadata(status);
        let is_settled = is_settled(&status, SystemTime::now());
        Self { id, stamp: hex::encode(stamp(&status)), is_settled }
    }
}
