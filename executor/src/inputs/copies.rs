//! Copies inputs, and afterwards finds out which of the copies an action has left unchanged.
//!
//! Invariant: a copy that is kept for the next action cannot be told from a fresh one by its
//! content, mode, mtime, atime or extended attributes. An action can set a file's mtime but not its
//! ctime, so the ctime reveals a change. The clock behind it ticks only every few milliseconds, so
//! a file whose ctime lies in the tick in which the action began is compared with the store.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, Stat};

use super::tree::{InputTree, StageNode};
use crate::files::{self, attributes};
use crate::objects::ObjectStore;

/// The metadata that all copies of an action's inputs share.
#[derive(Clone, Copy)]
pub struct InputStyle {
    /// The mtime, in seconds since 1970.
    pub date: i64,
    /// The mode of an executable file. Other files have it without the bits for executing.
    pub permissions: u32,
}

impl Default for InputStyle {
    fn default() -> Self {
        Self { date: 0, permissions: 0o555 }
    }
}

impl InputStyle {
    pub fn mode(self, executable: bool) -> Mode {
        Mode::from_raw_mode(if executable { self.permissions } else { self.permissions & 0o666 })
    }
}

impl fmt::Display for InputStyle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:o}", self.date, self.permissions)
    }
}

/// Copies a stored file to a new name, and returns the copy.
pub fn copy(
    stored: &Path,
    dir: &Dir,
    name: &OsStr,
    executable: bool,
    style: InputStyle,
) -> io::Result<File> {
    let mode = style.mode(executable);
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let copy = File::from(fs::openat(dir, name, flags, mode)?);
    belljar_base::sparse::copy(&File::open(stored)?, &copy)?;
    fs::fchmod(&copy, mode)?;
    fs::futimens(&copy, &files::timestamps(style.date))?;
    if !executable {
        return Ok(copy);
    }
    // A process that another thread is just starting has inherited our descriptor, and until
    // it closes that, running the copy fails with "Text file busy". The lock lives exactly as
    // long as the last such descriptor, so taking it again waits for them all.
    fs::flock(&copy, FlockOperation::LockExclusive)?;
    drop(copy);
    let copy = files::open_file(dir, name)?;
    rustix::io::retry_on_intr(|| fs::flock(&copy, FlockOperation::LockShared))?;
    fs::flock(&copy, FlockOperation::Unlock)?;
    Ok(copy)
}

/// The status of a stage's files and directories before the action ran.
#[derive(Default)]
pub struct CopyStamps {
    pub style: InputStyle,
    by_path: HashMap<PathBuf, InodeStamp>,
    /// The file system's time just before the action.
    closed: InodeTime,
    /// The attributes that every new file on this file system starts with.
    attributes: files::InodeAttributes,
}

type InodeTime = (i64, i64);

#[derive(Clone, Copy, PartialEq, Eq)]
struct InodeStamp {
    inode: u64,
    mode: u32,
    owner: (u32, u32),
    links: u64,
    modified: InodeTime,
    changed: InodeTime,
}

impl InodeStamp {
    #[allow(clippy::unnecessary_cast, reason = "the types differ between architectures")]
    fn of(status: &Stat) -> Self {
        Self {
            inode: status.st_ino,
            mode: status.st_mode,
            owner: (status.st_uid, status.st_gid),
            links: status.st_nlink as u64,
            modified: (status.st_mtime, status.st_mtime_nsec as i64),
            changed: (status.st_ctime, status.st_ctime_nsec as i64),
        }
    }
}

impl CopyStamps {
    pub fn new(style: InputStyle) -> Self {
        Self { style, ..Self::default() }
    }

    pub fn record(&mut self, handle: impl AsFd, path: &Path) -> io::Result<()> {
        self.by_path.insert(path.into(), InodeStamp::of(&fs::fstat(handle)?));
        Ok(())
    }

    /// Finishes an update of the stage. The update's last change must have been to `root`.
    pub fn close(&mut self, root: &Dir) -> io::Result<()> {
        self.closed = InodeStamp::of(&fs::fstat(root)?).changed;
        self.attributes = attributes(root);
        Ok(())
    }

    /// Removes from the stage `name` whatever differs from `tree`, and returns what is left.
    pub fn keep_intact<O: ObjectStore>(
        &mut self,
        objects: &O,
        parent: &Dir,
        name: &OsStr,
        tree: &Arc<InputTree<O::Id>>,
    ) -> io::Result<Option<Arc<InputTree<O::Id>>>> {
        let before = std::mem::take(&mut self.by_path);
        let mut check = CopyCheck { objects, before, stamps: self };
        check.directory(parent, name, tree, PathBuf::new())
    }
}

struct CopyCheck<'a, O> {
    objects: &'a O,
    before: HashMap<PathBuf, InodeStamp>,
    /// The stamps of the entries that are kept go here.
    stamps: &'a mut CopyStamps,
}

impl<O: ObjectStore> CopyCheck<'_, O> {
    /// Returns what is left of a directory, or `None` if the directory itself must be removed.
    fn directory(
        &mut self,
        parent: &Dir,
        name: &OsStr,
        tree: &Arc<InputTree<O::Id>>,
        path: PathBuf,
    ) -> io::Result<Option<Arc<InputTree<O::Id>>>> {
        let now = InodeStamp::of(&files::status(parent, name)?);
        let identity = |stamp: &InodeStamp| (stamp.inode, stamp.mode, stamp.owner);
        if self.before.get(&path).map(identity) != Some(identity(&now)) {
            return Ok(None);
        }
        let dir = files::open_directory(parent, name)?;
        if attributes(&dir) != self.stamps.attributes {
            return Ok(None);
        }
        let mut kept = Vec::new();
        for (name, _) in files::list(&dir)? {
            let node = match tree.get(&name) {
                Some(node) => self.entry(&dir, &name, node, path.join(&name))?,
                None => None,
            };
            match node {
                Some(node) => kept.push((name, node)),
                None => files::remove(&dir, &name)?,
            }
        }
        fs::futimens(&dir, &files::timestamps(self.stamps.style.date))?;
        self.stamps.by_path.insert(path, now);
        Ok(Some(tree.reduced_to(kept)))
    }

    fn entry(
        &mut self,
        dir: &Dir,
        name: &OsStr,
        node: &StageNode<O::Id>,
        path: PathBuf,
    ) -> io::Result<Option<StageNode<O::Id>>> {
        let intact = match node {
            StageNode::Directory(tree) => {
                return Ok(self.directory(dir, name, tree, path)?.map(StageNode::Directory));
            }
            StageNode::File { id, executable } => self.file(dir, name, id, *executable, path)?,
            StageNode::Link(id) => self.link(dir, name, id)?,
            StageNode::Whiteout => false,
        };
        Ok(intact.then(|| node.clone()))
    }

    fn link(&self, dir: &Dir, name: &OsStr, id: &O::Id) -> io::Result<bool> {
        let intact = files::type_of(&files::status(dir, name)?) == FileType::Symlink
            && files::link_target(dir, name)? == self.objects.link_target(id)?;
        if intact {
            self.redate(dir, name)?;
        }
        Ok(intact)
    }

    fn file(
        &mut self,
        dir: &Dir,
        name: &OsStr,
        id: &O::Id,
        executable: bool,
        path: PathBuf,
    ) -> io::Result<bool> {
        let status = files::status(dir, name)?;
        let mut now = InodeStamp::of(&status);
        if self.before.get(&path) != Some(&now) {
            return Ok(false);
        }
        if now.changed >= self.stamps.closed {
            let copy = files::open_file(dir, name)?;
            fs::fcntl_setfl(&copy, OFlags::NOATIME)?;
            let stored = File::open(self.objects.file(id, executable)?)?;
            if attributes(&copy) != self.stamps.attributes || !same_content(copy, stored)? {
                return Ok(false);
            }
        }
        if status.st_atime != self.stamps.style.date {
            self.redate(dir, name)?;
            now = InodeStamp::of(&files::status(dir, name)?);
        }
        self.stamps.by_path.insert(path, now);
        Ok(true)
    }

    /// Resets the times of an input, because reading changes the atime, which zip and tar record.
    fn redate(&self, dir: &Dir, name: &OsStr) -> io::Result<()> {
        Ok(fs::utimensat(
            dir,
            name,
            &files::timestamps(self.stamps.style.date),
            AtFlags::SYMLINK_NOFOLLOW,
        )?)
    }
}

pub fn same_content(a: File, mut b: File) -> io::Result<bool> {
    if a.metadata()?.len() != b.metadata()?.len() {
        return Ok(false);
    }
    let mut a = BufReader::new(a);
    let mut other = Vec::new();
    loop {
        let part = a.fill_buf()?;
        other.resize(part.len(), 0);
        b.read_exact(&mut other)?;
        if part.is_empty() || part != other {
            return Ok(part.is_empty());
        }
        a.consume(other.len());
    }
}
