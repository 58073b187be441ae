//! Directories that are made once and then only read, such as an unpacked root file system.
//!
//! ```text
//! unpacked/NAME/
//!     content/    the directory; it is complete, and on disk, before NAME appears
//!     id          the git id of the content, by which `fsck` checks it
//!     expired     left by `gc`, and removed by the next use
//! ```
//!
//! A user holds a shared lock on `NAME`, and `gc` takes only what it can lock exclusively.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::layout::{LayoutLock, StoreLayout, claim, mark_in_use};
use crate::{HashOnlySink, Store, SymlinkPolicy, TreeBuilder};

const CONTENT: &str = "content";
const ID: &str = "id";
const EXPIRED: &str = "expired";

/// Keeps an unpacked directory from being collected.
pub struct UnpackedDirectory {
    content: PathBuf,
    _in_use: File,
}

impl UnpackedDirectory {
    pub fn path(&self) -> &Path {
        &self.content
    }

    fn open(place: &Path, _: &LayoutLock) -> io::Result<Self> {
        let unpacked = Self { _in_use: mark_in_use(place)?, content: place.join(CONTENT) };
        _ = fs::remove_file(place.join(EXPIRED));
        Ok(unpacked)
    }
}

impl Store {
    /// Returns the unpacked directory called `name`. If the store lacks it, `fill` is given an
    /// empty one to fill.
    pub fn unpacked(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<UnpackedDirectory> {
        let place = self.layout.unpacked_path().join(name);
        if let Ok(unpacked) = UnpackedDirectory::open(&place, &self.layout.lock()?) {
            return Ok(unpacked);
        }
        let builder = self.scratch_directory()?;
        fs::create_dir(builder.join(CONTENT))?;
        fill(&builder.join(CONTENT))?;
        fs::write(builder.join(ID), id_of(&builder)?)?;
        // No build checks the content, so a power cut must not leave it incomplete.
        rustix::fs::syncfs(File::open(&builder)?)?;

        let lock = self.layout.lock()?;
        fs::create_dir_all(self.layout.unpacked_path())?;
        // If another process was quicker, its copy is just as good.
        if !place.exists() {
            fs::rename(&builder, &place)?;
        }
        Ok(UnpackedDirectory::open(&place, &lock)?)
    }

    /// Removes each unpacked directory whose content has changed, and returns their paths.
    pub(crate) fn remove_damaged_unpacked(&self) -> Result<Vec<PathBuf>> {
        let entries = fs::read_dir(self.layout.unpacked_path()).into_iter().flatten().flatten();
        let verify = |place: &PathBuf| {
            fs::read_to_string(place.join(ID)).is_ok_and(|id| id_of(place).is_ok_and(|it| it == id))
        };
        let damaged: Vec<_> = entries.map(|it| it.path()).filter(|it| !verify(it)).collect();
        // A directory is removed even if a build uses it: that build had better fail than be
        // trusted.
        for place in &damaged {
            let trash = self.scratch_directory()?.join(CONTENT);
            let _lock = self.layout.lock()?;
            fs::rename(place, trash)?;
        }
        Ok(damaged)
    }
}

fn id_of(place: &Path) -> Result<String> {
    let builder = TreeBuilder::of_directory(&place.join(CONTENT), &mut HashOnlySink)?;
    Ok(builder.finish(SymlinkPolicy::Keep, &mut HashOnlySink)?.to_string())
}

impl StoreLayout {
    pub(crate) fn unpacked_path(&self) -> PathBuf {
        self.path.join("unpacked")
    }

    /// Lists the unpacked directories that no process uses. None gets a user while the lock is
    /// held.
    pub(crate) fn idle_unpacked(&self, _: &LayoutLock) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.unpacked_path()).into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(|place| claim(place).is_some()).collect()
    }
}

/// Marks an unpacked directory, and says whether it has had no user since it was last marked.
pub(crate) fn expire(place: &Path) -> io::Result<bool> {
    match File::create_new(place.join(EXPIRED)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(true),
        created => created.map(|_| false),
    }
}
