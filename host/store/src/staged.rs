//! Keeps the large input trees that builds have staged, so that the next need not copy them again.
//!
//! A tree is taken by moving it away, so it has one user at a time. Nothing here vouches for its
//! content: that user checks whatever an action reads of it.

use std::cmp::Reverse;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::{Hash, Kind, Object, Store};

const MAX_STAGED_TREES: usize = 4;

impl Store {
    /// Moves the `directory` that holds a copy of `tree` into the store, in place of the oldest.
    pub fn keep_staged(&self, style: &str, tree: Hash, directory: &Path) -> Result<()> {
        fs::create_dir_all(self.layout.staged_path())?;
        fs::rename(directory, self.staged_path(style, tree))?;
        let mut all: Vec<_> = fs::read_dir(self.layout.staged_path())?.flatten().collect();
        let moved = |status: fs::Metadata| (status.ctime(), status.ctime_nsec());
        all.sort_by_cached_key(|entry| Reverse(entry.metadata().map(moved).ok()));
        for oldest in all.iter().skip(MAX_STAGED_TREES) {
            fs::rename(oldest.path(), self.scratch_directory()?)?;
        }
        Ok(())
    }

    /// Lists the stored trees of which a copy is kept in this `style`.
    pub fn staged_trees(&self, style: &str) -> Vec<Object> {
        let tree = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let hash = name.to_str()?.strip_prefix(style)?.strip_prefix('-')?;
            self.find(self.scheme().parse(hash).ok()?, Kind::Tree).ok()?
        };
        fs::read_dir(self.layout.staged_path())
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(tree)
            .collect()
    }

    /// Moves a kept copy to `directory`, and says whether it was still there.
    pub fn take_staged(&self, style: &str, tree: Hash, directory: &Path) -> bool {
        fs::rename(self.staged_path(style, tree), directory).is_ok()
    }

    fn staged_path(&self, style: &str, tree: Hash) -> PathBuf {
        self.layout.staged_path().join(format!("{style}-{tree}"))
    }
}
