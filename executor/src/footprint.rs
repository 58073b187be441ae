//! What an action used of the host, as far as it could see it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The file in which the dynamic loader looks up libraries by name.
pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// Everything on the host that a result depends on.
///
/// Paths are absolute, and mean the same on the host as to the action. None leads through a
/// link: each link and directory on the way to a file is an entry of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// When the action started, by the clock that dates files. A file that has changed since then
    /// has a ctime no earlier than this.
    pub started: SystemTime,
    /// The system and exposed paths that the action used, including those that do not exist.
    pub used: BTreeMap<OsString, PathAccess>,
    /// The names that the dynamic loader may have looked up in [`LOADER_CACHE`]. The loader's
    /// own reading of that file is not in `used`; any other program's is.
    pub libraries: BTreeSet<OsString>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PathAccess {
    /// The action learnt whether the path exists, and its type, mode, size or link target.
    Looked,
    /// The action also read or ran the file, or listed the directory.
    Read,
}

/// The last few paths that a failed action looked for and did not find, in the order of its calls.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MissedPaths {
    /// Absolute paths that the sandbox hides, whether or not the host has them.
    pub hidden: Vec<OsString>,
    /// Paths that the inputs lack, relative to the action's root.
    pub inputs: Vec<OsString>,
}
