//! Keeps the large input trees that builds have staged, so that the next need not copy them again.
//!
//! A tree is taken by moving it away, so it has one user at a time. Nothing here vouches for its
//! content: that user checks whatever an action reads of it.

use std::cmp::Reverse;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::layout::object_path;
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
        let fitting = self.staged().filter(|it| it.0 == style && it.1.scheme() == self.scheme());
        fitting.filter_map(|(_, hash)| self.find(hash, Kind::Tree).ok()?).collect()
    }

    /// Builds have used these trees without staging their objects again, which would have marked them.
    pub(crate) fn mark_staged_as_used(&self) {
        let trees = self.staged().filter_map(|(_, hash)| self.find(hash, Kind::Tree).ok()?);
        for (_, leaf) in trees.flat_map(|tree| self.leaves("", tree)).flatten() {
            self.mark_as_used(leaf.hash, leaf.kind);
        }
    }

    /// Changes only an object's ctime, by which `gc --max-size` tells what was used last.
    pub fn mark_as_used(&self, hash: Hash, kind: Kind) {
        // If this fails, the object is merely removed sooner.
        _ = std::os::unix::fs::chown(self.young.path.join(object_path(hash, kind)), None, None);
    }

    /// Lists the style and the tree of each copy.
    fn staged(&self) -> impl Iterator<Item = (String, Hash)> {
        let parse = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let (style, tree) = name.to_str()?.rsplit_once('-')?;
            Some((style.to_owned(), Hash::from_hex(tree)?))
        };
        fs::read_dir(self.layout.staged_path()).into_iter().flatten().flatten().filter_map(parse)
    }

    /// Moves a kept copy to `directory`, and says whether it was still there.
    pub fn take_staged(&self, style: &str, tree: Hash, directory: &Path) -> bool {
        fs::rename(self.staged_path(style, tree), directory).is_ok()
    }

    fn staged_path(&self, style: &str, tree: Hash) -> PathBuf {
        self.layout.staged_path().join(format!("{style}-{tree}"))
    }
}
