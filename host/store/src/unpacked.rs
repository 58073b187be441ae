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
use crate::{HashOnlySink, SymlinkPolicy, TreeBuilder};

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

fn id_of(place: &Path) -> Result<String> {
    let builder = TreeBuilder::of_directory(&place.join(CONTENT), &mut HashOnlySink)?;
    Ok(builder.finish(SymlinkPolicy::Keep, &mut HashOnlySink)?.to_string())
}

impl StoreLayout {
    pub fn unpacked_path(&self) -> PathBuf {
        self.path.join("unpacked")
    }

    /// Lists the idle unpacked directories. None gets a user while the lock is held.
    pub fn idle_unpacked(&self, _: &LayoutLock) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.unpacked_path()).into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(|place| claim(place).is_some()).collect()
    }

    /// Returns the unpacked directory `name`. If there is none, `fill` makes it in `scratch()`.
    pub fn unpacked(
        &self,
        name: &str,
        scratch: impl FnOnce() -> Result<PathBuf>,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<UnpackedDirectory> {
        let place = self.unpacked_path().join(name);
        if let Ok(unpacked) = UnpackedDirectory::open(&place, &self.lock()?) {
            return Ok(unpacked);
        }
        let staging = scratch()?;
        fs::create_dir(staging.join(CONTENT))?;
        fill(&staging.join(CONTENT))?;
        fs::write(staging.join(ID), id_of(&staging)?)?;
        // No build checks the content, so a power cut must not leave it incomplete.
        rustix::fs::syncfs(File::open(&staging)?)?;

        let lock = self.lock()?;
        fs::create_dir_all(self.unpacked_path())?;
        // If another process was quicker, its copy is just as good.
        if !place.exists() {
            fs::rename(&staging, &place)?;
        }
        Ok(UnpackedDirectory::open(&place, &lock)?)
    }

    /// Lists the unpacked directories whose content has changed.
    pub fn damaged_unpacked(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.unpacked_path()).into_iter().flatten().flatten();
        let is_sound = |place: &PathBuf| {
            fs::read_to_string(place.join(ID)).is_ok_and(|id| id_of(place).is_ok_and(|it| it == id))
        };
        entries.map(|entry| entry.path()).filter(|place| !is_sound(place)).collect()
    }
}

/// Marks an unpacked directory, and says whether it has had no user since it was last marked.
pub fn expire(place: &Path) -> io::Result<bool> {
    match File::create_new(place.join(EXPIRED)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(true),
        created => created.map(|_| false),
    }
}
