//! `/tmp` and `/dev/shm`, kept for as long as they cannot be told from new ones.

use std::io;

use rustix::fs::{self, AtFlags, CWD};
use rustix::mount::{self, UnmountFlags};

use super::steps::{self, Step};
use crate::error::Context;
use crate::files;
use crate::view::TEMPORARY;

/// Everything that an action can change about an empty directory: its mode, times, attributes and
/// free inodes. Creating or removing an entry changes the mtime or the count of inodes.
type Looks = (u32, [i64; 2], files::Attributes, u64);

pub struct Temporary {
    mounts: Vec<Step>,
    /// The state of the directories when they were mounted, or `None` while they are not mounted.
    new: Option<Vec<Looks>>,
}

impl Temporary {
    pub fn new(mounts: Vec<Step>) -> Self {
        Self { mounts, new: None }
    }

    pub fn provide(&mut self) -> io::Result<()> {
        if self.new.is_none() {
            steps::apply(&self.mounts)?;
            for path in TEMPORARY {
                fs::utimensat(CWD, path, &files::dated(0), AtFlags::empty())?;
            }
            self.new = Some(looks()?);
        }
        Ok(())
    }

    pub fn discard_if_used(&mut self) -> io::Result<()> {
        // The directories that lead to an exposed path could have been changed too.
        if self.mounts.len() == TEMPORARY.len() && looks().ok() == self.new {
            return Ok(());
        }
        self.new = None;
        TEMPORARY.into_iter().try_for_each(|path| {
            mount::unmount(path, UnmountFlags::DETACH).context(format_args!("unmount {path}"))
        })
    }
}

fn looks() -> io::Result<Vec<Looks>> {
    let look = |path| {
        let dir = std::fs::File::open(path)?;
        let status = fs::fstat(&dir)?;
        let times = [status.st_atime, status.st_mtime];
        Ok((status.st_mode, times, files::attributes(&dir), fs::fstatvfs(&dir)?.f_ffree))
    };
    TEMPORARY.into_iter().map(look).collect()
}
