//! What an action used of the host, as far as it could see it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The file in which the dynamic loader looks up libraries by name.
pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// All that a result depends on besides the action itself.
///
/// Paths are absolute, and mean the same on the host as to the action. None leads through a
/// link: each link and directory on the way to a file is an entry of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// By the clock that dates files. Whatever has changed since then has a ctime no earlier.
    pub started: SystemTime,
    /// Paths in the system's directories and in exposed ones, whether or not anything is there.
    pub used: BTreeMap<OsString, PathAccess>,
    /// The names that the dynamic loader may have looked up in [`LOADER_CACHE`]. The loader's
    /// own reading of that file is not in `used`; any other program's is.
    pub libraries: BTreeSet<OsString>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PathAccess {
    /// It learnt whether something is there, and its type, mode, size or link target.
    Looked,
    /// It also read or ran the file, or listed the directory.
    Read,
}

/// What a failed action looked for in vain, the most recent last. Only the last few are kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MissedPaths {
    /// Absolute paths that the sandbox hides, whether or not the host has them.
    pub hidden: Vec<OsString>,
    /// Paths that its inputs lack, relative to its root.
    pub inputs: Vec<OsString>,
}
