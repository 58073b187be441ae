//! The operations that build a sandbox's root. When one fails, the error names it.

use std::ffi::CStr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use rustix::fs::{CWD, FileType};
use rustix::io::Errno;
use rustix::mount::{self, MountFlags, MountPropagationFlags, MoveMountFlags, UnmountFlags};

use crate::error::StepContext;
use crate::{files, sys};

/// The names of the entries in the worker's current directory, which lies outside the action's
/// root.
pub mod outer {
    pub const ROOT: &str = "root";
    /// The worker's directory.
    pub const OWN: &str = "own";
    /// The directory that holds the base layers.
    pub const BASES: &str = "bases";
    /// A `/proc` with nothing hidden.
    pub const PROC: &str = "proc";
    /// This holds the exposed paths below temporary directories, to be bound into each new one.
    pub const PARKED: &str = "aside";
    /// This holds the synthetic files that are mounted over files of `/proc`.
    pub const SYNTHETIC: &str = "synthetic";
    pub const EMPTY_FILE: &str = "empty-file";
    pub const EMPTY_DIRECTORY: &str = "empty-directory";
}

/// One operation of a plan. A step that mounts something also creates the mount point.
#[derive(Debug)]
pub enum MountStep {
    /// Detaches our mounts from the host's, and changes into a new tmpfs at this path.
    Begin(PathBuf),
    Directory(PathBuf),
    File {
        at: PathBuf,
        content: Vec<u8>,
    },
    Link {
        at: PathBuf,
        target: PathBuf,
    },
    Mount {
        kind: &'static str,
        options: &'static CStr,
        at: PathBuf,
    },
    /// Binds the source writably, without the mounts below it.
    BindWritable {
        source: PathBuf,
        at: PathBuf,
    },
    /// Binds the source read-only, with the mounts below it.
    Bind {
        source: PathBuf,
        at: PathBuf,
    },
    /// Works like `Bind`, but lets devices be opened.
    BindDevice {
        source: PathBuf,
        at: PathBuf,
    },
    /// Works like `Bind`, but mounts the `idmapped` clone of the source if there is one.
    BindSystem {
        source: PathBuf,
        at: PathBuf,
        idmapped: Option<OwnedFd>,
    },
    /// Hides whatever is at this path behind an empty, read-only file or directory.
    Cover(PathBuf),
    /// Makes one mount read-only.
    Seal(PathBuf),
    /// Unmounts the host's files, and makes this directory the root. The current directory stays
    /// outside the new root.
    Finish(PathBuf),
}

pub fn apply(steps: &[MountStep]) -> io::Result<()> {
    steps.iter().try_for_each(|step| step.apply().context(step))
}

const READ_ONLY: u64 = libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NOSUID;
const INERT: u64 = READ_ONLY | libc::MOUNT_ATTR_NODEV;

impl MountStep {
    fn apply(&self) -> io::Result<()> {
        match self {
            Self::Begin(at) => {
                let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
                mount::mount_change("/", private)?;
                mount_new("tmpfs", c"mode=755", at)?;
                std::env::set_current_dir(at)
            }
            Self::Directory(at) => fs::create_dir_all(at),
            Self::File { at, content } => create_parent(at).and_then(|()| fs::write(at, content)),
            Self::Link { at, target } => {
                create_parent(at)?;
                std::os::unix::fs::symlink(target, at)
            }
            Self::Mount { kind, options, at } => mount_new(kind, options, at),
            Self::BindWritable { source, at } => {
                create_like(source, at)?;
                Ok(mount::mount_bind(source, at)?)
            }
            Self::Bind { source, at } | Self::BindSystem { source, at, idmapped: None } => {
                bind(source, at, INERT)
            }
            Self::BindDevice { source, at } => bind(source, at, READ_ONLY),
            Self::BindSystem { source, at, idmapped: Some(tree) } => {
                create_like(source, at)?;
                mount::move_mount(tree, "", CWD, at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
                restrict(at, true, INERT)
            }
            Self::Cover(at) => cover(at),
            Self::Seal(at) => restrict(at, false, READ_ONLY),
            Self::Finish(root) => {
                // This stacks the old root on the new one, from where it can be unmounted.
                rustix::process::pivot_root(".", ".")?;
                mount::unmount(".", UnmountFlags::DETACH)?;
                Ok(rustix::process::chroot(root)?)
            }
        }
    }
}

fn mount_new(kind: &str, options: &CStr, at: &Path) -> io::Result<()> {
    create_directory(at)?;
    // A user namespace may mount proc only with the restrictions that the host's has.
    let flags = match kind {
        "proc" => MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC,
        "devpts" => MountFlags::NOSUID | MountFlags::NOEXEC,
        _ => MountFlags::NOSUID | MountFlags::NODEV,
    };
    Ok(mount::mount(kind, at, kind, flags, options)?)
}

fn bind(source: &Path, at: &Path, attributes: u64) -> io::Result<()> {
    create_like(source, at)?;
    mount::mount_bind_recursive(source, at)?;
    restrict(at, true, attributes)
}

fn cover(at: &Path) -> io::Result<()> {
    let source = match rustix::fs::stat(at) {
        // No action can reach a path that the worker cannot.
        Err(Errno::NOENT | Errno::ACCESS) => return Ok(()),
        status if files::type_of(&status?) == FileType::Directory => outer::EMPTY_DIRECTORY,
        _ => outer::EMPTY_FILE,
    };
    bind(Path::new(source), at, INERT)
}

fn restrict(at: &Path, recursive: bool, attr_set: u64) -> io::Result<()> {
    let attributes = libc::mount_attr { attr_set, attr_clr: 0, propagation: 0, userns_fd: 0 };
    sys::set_mount_attributes(CWD, at, recursive, &attributes)
}

fn create_like(source: &Path, at: &Path) -> io::Result<()> {
    if at.exists() {
        Ok(())
    } else if fs::metadata(source)?.is_dir() {
        fs::create_dir_all(at)
    } else {
        create_parent(at).and_then(|()| fs::write(at, ""))
    }
}

fn create_directory(at: &Path) -> io::Result<()> {
    if at.exists() { Ok(()) } else { fs::create_dir_all(at) }
}

fn create_parent(at: &Path) -> io::Result<()> {
    at.parent().map_or(Ok(()), fs::create_dir_all)
}

impl fmt::Display for MountStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Begin(at) => write!(f, "mount the sandbox's root at {}", at.display()),
            Self::Directory(at) | Self::File { at, .. } | Self::Link { at, .. } => {
                write!(f, "create {}", at.display())
            }
            Self::Mount { kind, at, .. } => write!(f, "mount {kind} at {}", at.display()),
            Self::BindWritable { source, at }
            | Self::Bind { source, at }
            | Self::BindDevice { source, at }
            | Self::BindSystem { source, at, .. } => {
                write!(f, "mount {} at {}", source.display(), at.display())
            }
            Self::Cover(at) => write!(f, "hide {}", at.display()),
            Self::Seal(at) => write!(f, "make {} read-only", at.display()),
            Self::Finish(_) => write!(f, "change to the sandbox's root"),
        }
    }
}
