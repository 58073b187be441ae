//! Provides file operations that are safe in directories which somebody else has filled.
//!
//! Invariant: each function takes a directory handle and a single name, and follows no link.
//! An action may have left any mode on what it owns, so a mode that is in the way is changed.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use cap_std::fs::Dir;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawDir, Stat};
use rustix::io::Errno;

/// How deeply the directories of a tree may nest, whether it is a root, an input or an output.
/// justbuild's tests expect 900. A walk may hold a descriptor for each level, so the deepest trees
/// can need more than the 1024 that a process usually gets.
pub const MAX_TREE_DEPTH: usize = 1000;

/// A removal keeps at most this many directories open.
const OPEN_LEVELS: usize = 16;

/// Returns whether cap-std has refused a path for leading out of its directory. A refusal by the
/// kernel would have an error number.
pub fn is_escape(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none()
}

/// Returns whether the disk, or the user's quota on it, had no room for a write.
pub fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Returns whether any cause of `error` [is a lack of room](is_out_of_space).
pub fn is_due_to_full_disk(error: &anyhow::Error) -> bool {
    error.chain().filter_map(|cause| cause.downcast_ref()).any(is_out_of_space)
}

pub fn status(dir: &Dir, name: impl AsRef<OsStr>) -> io::Result<Stat> {
    Ok(fs::statat(dir, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW)?)
}

pub fn type_of(status: &Stat) -> FileType {
    FileType::from_raw_mode(status.st_mode)
}

pub fn link_target(dir: &Dir, name: &OsStr) -> io::Result<OsString> {
    Ok(dir.read_link_contents(name)?.into_os_string())
}

pub fn open_file(dir: &Dir, name: &OsStr) -> io::Result<File> {
    // Without NONBLOCK, a pipe put in the file's place would hold us for ever.
    Ok(open(dir, name, OFlags::NONBLOCK, Mode::RUSR)?.into())
}

pub fn open_directory(dir: &Dir, name: impl AsRef<OsStr>) -> io::Result<Dir> {
    Ok(open(dir, name.as_ref(), OFlags::DIRECTORY, Mode::RWXU)?.into())
}

/// Opens a directory and gives its owner every right to it.
pub fn take_directory(dir: &Dir, name: &OsStr) -> io::Result<Dir> {
    let child = open_directory(dir, name)?;
    grant(&child, Mode::RWXU)?;
    Ok(child)
}

fn open(dir: &Dir, name: &OsStr, flags: OFlags, needed: Mode) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat(dir, name, flags, Mode::empty()) {
        Err(Errno::ACCESS) => {
            grant(fs::openat(dir, name, flags | OFlags::PATH, Mode::empty())?, needed)?;
            Ok(fs::openat(dir, name, flags, Mode::empty())?)
        }
        result => Ok(result?),
    }
}

/// Adds to the mode of what the handle refers to.
pub fn grant(handle: impl std::os::fd::AsFd, needed: Mode) -> io::Result<()> {
    let mode = Mode::from_raw_mode(fs::fstat(&handle)?.st_mode);
    if !mode.contains(needed) {
        // `fchmod` refuses an O_PATH handle, and `fchmodat` would follow a link.
        let by_handle = format!("/proc/self/fd/{}", handle.as_fd().as_raw_fd());
        fs::chmod(by_handle, mode | needed)?;
    }
    Ok(())
}

/// Returns the entries of a directory, each with its type if the file system tells it for free.
pub fn list(dir: &Dir) -> io::Result<Vec<(OsString, FileType)>> {
    fs::seek(dir, fs::SeekFrom::Start(0))?;
    let mut buffer = Vec::with_capacity(32 * 1024);
    let mut reader = RawDir::new(dir, buffer.spare_capacity_mut());
    let mut entries = Vec::new();
    while let Some(entry) = reader.next() {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." {
            entries.push((name.to_owned(), entry.file_type()));
        }
    }
    Ok(entries)
}

/// Removes a file, a link or a directory with all that is in it, whatever the modes and the
/// depth, following no link at or below `path`. It is no error if nothing is there.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "the path does not end in a name"));
    };
    match Dir::open_ambient_dir(Path::new(".").join(parent), cap_std::ambient_authority()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        parent => remove(&parent?, name),
    }
}

/// Works like [`remove_tree`], on an entry of a directory.
pub fn remove(dir: &Dir, name: impl AsRef<OsStr>) -> io::Result<()> {
    let name = name.as_ref();
    if unlink(dir, name, FileType::Unknown)? {
        return Ok(());
    }
    let top = take_directory(dir, name)?;
    let mut removal = Removal { top: &top, lifted: 0 };
    loop {
        let lifted = removal.lifted;
        removal.empty(&top, 0)?;
        if removal.lifted == lifted {
            return Ok(fs::unlinkat(dir, name, AtFlags::REMOVEDIR)?);
        }
    }
}

/// Removes anything but a directory, and tells whether the entry is gone.
fn unlink(dir: &Dir, name: &OsStr, hint: FileType) -> io::Result<bool> {
    if hint == FileType::Directory {
        return Ok(false);
    }
    match fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(true),
        Err(Errno::ISDIR) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// A removal bounds its stack and descriptors by lifting deep directories to the top, where a later
/// pass finds them.
struct Removal<'a> {
    top: &'a Dir,
    lifted: u64,
}

impl Removal<'_> {
    fn empty(&mut self, dir: &Dir, depth: usize) -> io::Result<()> {
        for (name, hint) in list(dir)? {
            if unlink(dir, &name, hint)? {
                continue;
            }
            let child = take_directory(dir, &name)?;
            if depth < OPEN_LEVELS {
                self.empty(&child, depth + 1)?;
                drop(child);
                fs::unlinkat(dir, &name, AtFlags::REMOVEDIR)?;
            } else {
                self.lift(dir, &name)?;
            }
        }
        Ok(())
    }

    fn lift(&mut self, dir: &Dir, name: &OsStr) -> io::Result<()> {
        loop {
            self.lifted += 1;
            let place = format!("lifted-{}", self.lifted);
            if status(self.top, &place).is_err() {
                return dir.rename(name, self.top, place);
            }
        }
    }
}
