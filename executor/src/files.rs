//! File operations that are safe in directories that an action has written to.
//!
//! Invariant: each function takes a directory handle and a single name, and follows no link.
//! An action may have left any mode on what it owns, so a mode that is in the way is changed.

use std::ffi::OsStr;
use std::io;

use cap_std::fs::Dir;
use rustix::fs::{self, IFlags, Mode, Timespec, Timestamps};

pub use belljar_base::fs::*;

/// The mode of every directory that an action finds.
pub const DIRECTORY_MODE: Mode = Mode::from_raw_mode(0o755);

/// The access and modification times that lie `seconds` after the start of 1970.
pub fn timestamps(seconds: i64) -> Timestamps {
    let time = Timespec { tv_sec: seconds, tv_nsec: 0 };
    Timestamps { last_access: time, last_modification: time }
}

/// Makes a directory whose mode does not depend on our umask.
pub fn create_directory(dir: &Dir, name: impl AsRef<OsStr>) -> io::Result<Dir> {
    fs::mkdirat(dir, name.as_ref(), DIRECTORY_MODE)?;
    let child = open_directory(dir, name)?;
    if Mode::from_raw_mode(fs::fstat(&child)?.st_mode) != DIRECTORY_MODE {
        fs::fchmod(&child, DIRECTORY_MODE)?;
    }
    Ok(child)
}

/// Whether the file system has extended attributes, which an overlay needs in its upper layer.
pub fn supports_xattrs(dir: &Dir) -> bool {
    fs::fsetxattr(dir, "user.belljar", b"", fs::XattrFlags::empty()).is_ok()
}

/// The metadata that the owner of a file can set, besides its mode and times.
#[derive(Default, PartialEq, Eq)]
pub struct InodeAttributes {
    /// The length of the list of extended attributes.
    listed: usize,
    /// The flags that `chattr` sets, without those that only describe the layout on disk.
    flags: u32,
}

pub fn attributes(handle: impl std::os::fd::AsFd) -> InodeAttributes {
    let named = |flags: IFlags| IFlags::from_bits_truncate(flags.bits()).bits();
    InodeAttributes {
        listed: fs::flistxattr_query(&handle).unwrap_or(0),
        flags: fs::ioctl_getflags(&handle).map_or(0, named),
    }
}
