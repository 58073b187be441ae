//! Moves an action's outputs into the store.
//!
//! Invariant: no link is followed. Each is stored as it is, wherever it leads.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use rustix::fs::{FallocateFlags, FileType, Mode, Stat, fallocate, fstat, fstatvfs};
use rustix::io::Errno;

use crate::action::ActionSpec;
use crate::error::{ExecutorError, OutputError, PathContext};
use crate::files;
use crate::objects::{ObjectStore, StoredEntry, StoredKind};

pub const READ: &str = "read the output";
pub const STORE: &str = "store the output";

pub type CollectedOutput<Id> = Result<(StoredKind, Id), OutputError>;

/// Takes every declared output from the action's root.
pub fn outputs<O: ObjectStore>(
    objects: &O,
    root: &Dir,
    action: &ActionSpec<O::Id>,
) -> Result<Vec<CollectedOutput<O::Id>>, ExecutorError> {
    files::grant(root, Mode::RWXU).during(READ, "")?;
    let file = (!action.outputs_of_any_kind).then_some(FileType::RegularFile);
    let files = action.output_files.iter().map(|path| (path, file));
    let directories =
        action.output_directories.iter().map(|path| (path, Some(FileType::Directory)));
    let take = |(path, declared): (&String, _)| {
        let collector = OutputCollector { objects, output: Path::new(path), declared };
        CollectError::separate(collector.output(root))
    };
    files.chain(directories).map(take).collect()
}

/// Fails if the disk that holds `stream` is full. An action on a full disk cannot print an error,
/// and may have left an output incomplete without noticing.
pub fn check_disk_space(stream: impl AsFd) -> rustix::io::Result<()> {
    const NEARLY_FULL_BLOCKS: u64 = 256;
    if fstatvfs(&stream).is_ok_and(|disk| disk.f_bavail > NEARLY_FULL_BLOCKS) {
        return Ok(());
    }
    // The count of free blocks omits those reserved for root, and some file systems have no count.
    // So we try to allocate one more block.
    let status = fstat(&stream)?;
    let end = (status.st_size as u64).next_multiple_of(status.st_blksize.max(1) as u64);
    match fallocate(&stream, FallocateFlags::KEEP_SIZE, end, 1) {
        Err(Errno::NOSPC) => Err(Errno::NOSPC),
        _ => Ok(()),
    }
}

/// Stores what the action printed to the stream called `name`, if anything.
pub fn stream<O: ObjectStore>(
    objects: &O,
    mut file: File,
    name: &str,
) -> Result<Option<O::Id>, ExecutorError> {
    let mut store = || {
        if file.metadata()?.len() == 0 {
            return Ok(None);
        }
        file.rewind()?;
        objects.put_file(&mut file, false).map(Some)
    };
    store().during("store the action's", name)
}

/// A faulty output is part of the outcome, whereas a failure of the executor ends the collection.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub enum CollectError {
    Action(#[from] OutputError),
    Executor(#[from] ExecutorError),
}

impl CollectError {
    pub fn separate<T>(result: Result<T, Self>) -> Result<Result<T, OutputError>, ExecutorError> {
        match result {
            Ok(output) => Ok(Ok(output)),
            Err(Self::Action(error)) => Ok(Err(error)),
            Err(Self::Executor(error)) => Err(error),
        }
    }
}

/// Stores a regular file that an action has left.
pub fn file<O: ObjectStore>(
    objects: &O,
    dir: &Dir,
    name: &OsStr,
    path: &Path,
) -> Result<(StoredKind, O::Id), ExecutorError> {
    let mut file = files::open_file(dir, name).during(READ, path)?;
    let executable = rustix::fs::fstat(&file).during(READ, path)?.st_mode & 0o111 != 0;
    let id = objects.put_file(&mut file, executable).during(STORE, path)?;
    Ok((if executable { StoredKind::Executable } else { StoredKind::File }, id))
}

/// Stores a symbolic link that an action has left.
pub fn link<O: ObjectStore>(
    objects: &O,
    dir: &Dir,
    name: &OsStr,
    path: &Path,
) -> Result<(StoredKind, O::Id), ExecutorError> {
    let target = files::link_target(dir, name).during(READ, path)?;
    Ok((StoredKind::Symlink, objects.put_link(&target).during(STORE, path)?))
}

struct OutputCollector<'a, O> {
    objects: &'a O,
    output: &'a Path,
    declared: Option<FileType>,
}

impl<O: ObjectStore> OutputCollector<'_, O> {
    fn output(&self, root: &Dir) -> Result<(StoredKind, O::Id), CollectError> {
        let path = self.output;
        let parent = open_parent(root, path)?;
        let dir = parent.as_ref().unwrap_or(root);
        let name = path.file_name().unwrap_or(OsStr::new("."));
        match (type_at(dir, name, path)?, self.declared) {
            (FileType::Directory, Some(FileType::RegularFile)) => {
                Err(OutputError::NotAFile { path: path.into() })?
            }
            (FileType::RegularFile, Some(FileType::Directory)) => {
                Err(OutputError::NotADirectory { path: path.into() })?
            }
            (found, _) => self.entry(dir, name, found, path),
        }
    }

    fn entry(
        &self,
        dir: &Dir,
        name: &OsStr,
        found: FileType,
        path: &Path,
    ) -> Result<(StoredKind, O::Id), CollectError> {
        match found {
            FileType::RegularFile => Ok(file(self.objects, dir, name, path)?),
            FileType::Symlink => Ok(link(self.objects, dir, name, path)?),
            FileType::Directory => {
                let child = files::take_directory(dir, name).during(READ, path)?;
                Ok((StoredKind::Directory, self.directory(child, path)?))
            }
            _ => Err(OutputError::Special { path: path.into() })?,
        }
    }

    /// Stores a directory tree. A single handle moves down the tree and back up, so that depth
    /// costs neither stack nor descriptors.
    fn directory(&self, mut dir: Dir, path: &Path) -> Result<O::Id, CollectError> {
        let (mut current, mut above) = (OpenDirectory::begin(&dir, path.to_owned())?, Vec::new());
        loop {
            let Some((name, mut found)) = current.unread.pop() else {
                let id =
                    self.objects.put_directory(current.entries).during(STORE, &current.path)?;
                let Some((name, parent)) = above.pop() else { return Ok(id) };
                current = parent;
                dir = current.reopen_from_child(&dir).during(READ, &current.path)?;
                current.entries.push(StoredEntry { name, kind: StoredKind::Directory, id });
                continue;
            };
            let path = current.path.join(&name);
            if found == FileType::Unknown {
                found = type_at(&dir, &name, &path)?;
            }
            if found != FileType::Directory {
                let (kind, id) = self.entry(&dir, &name, found, &path)?;
                current.entries.push(StoredEntry { name, kind, id });
            } else if self.output.iter().count() + above.len() < files::MAX_TREE_DEPTH {
                dir = files::take_directory(&dir, &name).during(READ, &path)?;
                above.push((
                    name,
                    std::mem::replace(&mut current, OpenDirectory::begin(&dir, path)?),
                ));
            } else {
                Err(OutputError::TooDeep { path: self.output.into() })?;
            }
        }
    }
}

/// A directory that is being collected.
struct OpenDirectory<Id> {
    path: PathBuf,
    status: Stat,
    /// The entries that are still to be collected, in reverse order.
    unread: Vec<(OsString, FileType)>,
    entries: Vec<StoredEntry<Id>>,
}

impl<Id> OpenDirectory<Id> {
    fn begin(dir: &Dir, path: PathBuf) -> Result<Self, ExecutorError> {
        let mut unread = files::list(dir).during(READ, &path)?;
        // Sorting makes sure that the same one of several faults is reported every time.
        unread.sort_unstable_by(|a, b| b.0.cmp(&a.0));
        Ok(Self { status: fstat(dir).during(READ, &path)?, path, unread, entries: Vec::new() })
    }

    fn reopen_from_child(&self, child: &Dir) -> io::Result<Dir> {
        let dir = files::open_directory(child, "..")?;
        let found = fstat(&dir)?;
        if (found.st_dev, found.st_ino) != (self.status.st_dev, self.status.st_ino) {
            return Err(io::Error::other("a directory in it was moved meanwhile"));
        }
        Ok(dir)
    }
}

/// Opens the directory that holds `output`, unless that is the root.
fn open_parent(root: &Dir, output: &Path) -> Result<Option<Dir>, CollectError> {
    let mut parent = None;
    let mut path = PathBuf::new();
    for name in output.parent().into_iter().flatten() {
        path.push(name);
        let dir = parent.as_ref().unwrap_or(root);
        parent = match type_at(dir, name, &path)? {
            FileType::Directory => Some(files::take_directory(dir, name).during(READ, &path)?),
            FileType::Symlink => return Err(OutputError::BehindLink { path }.into()),
            _ => return Err(OutputError::Missing.into()),
        };
    }
    Ok(parent)
}

fn type_at(dir: &Dir, name: &OsStr, path: &Path) -> Result<FileType, CollectError> {
    match files::status(dir, name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(OutputError::Missing)?,
        status => Ok(files::type_of(&status.during(READ, path)?)),
    }
}
