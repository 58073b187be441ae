//! Makes room for a collection on a full disk.
//!
//! A collection creates a few directories and files before it removes anything, and each takes an
//! inode and perhaps a block. So the store keeps some in reserve. If those are not enough, parts
//! of generations go as well, by renaming and unlinking, which need no room.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use belljar_base::fs::{is_out_of_space, remove_tree};

use crate::index;
use crate::layout::{LayoutLock, StoreLayout, claim};

/// A collection is sure to get by with this many new directories.
const NEEDED_DIRECTORIES: usize = 6;
const RESERVED_DIRECTORIES: usize = 2 * NEEDED_DIRECTORIES;

impl StoreLayout {
    /// Sets the reserve aside, as far as there is room for it.
    pub fn keep_reserve(&self, _: &LayoutLock) {
        let reserve = self.path.join("reserve");
        if !reserve.join(RESERVED_DIRECTORIES.to_string()).exists() {
            _ = create_directories(&reserve, RESERVED_DIRECTORIES);
        }
    }

    /// Removes what is missed least, until a collection has the room that it needs. Each part
    /// is shown to `removing` first.
    pub fn make_room(&self, lock: &LayoutLock, mut removing: impl FnMut(&Path)) -> io::Result<()> {
        if self.has_room() {
            return Ok(());
        }
        let scratch = self.path.join("scratch");
        let abandoned = self.abandoned_scratch(lock).unwrap_or_default();
        let mut expendable: Vec<_> = abandoned.iter().map(|(_claim, path)| path.clone()).collect();
        expendable.push(self.path.join("reserve"));
        for number in self.generations(lock)?.into_iter().rev() {
            let generation = self.generation_path(number);
            if claim(&generation).is_some() {
                expendable.extend(parts_of(&generation));
            }
        }
        for path in expendable {
            removing(&path);
            // A part goes in one step, so that a kill leaves no tree without its entries.
            let trash = scratch.join("making-room");
            remove_tree(&trash)?;
            remove_tree(if fs::rename(&path, &trash).is_ok() { &trash } else { &path })?;
            if self.has_room() {
                break;
            }
        }
        Ok(())
    }

    fn has_room(&self) -> bool {
        let probe = self.path.join("probe");
        let created = create_directories(&probe, NEEDED_DIRECTORIES);
        // What stays is removed by the next probe.
        _ = remove_tree(&probe);
        !created.is_err_and(|error| is_out_of_space(&error))
    }
}

fn create_directories(parent: &Path, count: usize) -> io::Result<()> {
    (1..=count).try_for_each(|number| fs::create_dir_all(parent.join(number.to_string())))
}

/// Lists the parts of a generation. Snapshots, records and trees vouch for files, so they come first.
fn parts_of(generation: &Path) -> impl Iterator<Item = PathBuf> {
    let shards = ["x", "f"].map(|kind| fs::read_dir(generation.join(kind)));
    let shards = shards.into_iter().flatten().flatten().flatten().map(|shard| shard.path());
    let vouching = ["notes"].into_iter().chain(index::FILES).chain(["t"]);
    vouching.map(|name| generation.join(name)).chain(shards)
}
