//! Records where an action has looked outside the host's shown paths and its own directory.
//!
//! Exposing a path changes what is found there, and only there. So this record decides which
//! results another view of the host still allows.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustc_hash::FxHashMap;

use super::paths::PathClass;
use crate::view::ViewAccess;

#[derive(Default)]
pub struct UnshownPaths(FxHashMap<PathBuf, (PathClass, ViewAccess)>);

impl UnshownPaths {
    pub fn record(&mut self, path: &[u8], class: PathClass, access: ViewAccess) {
        if !matches!(class, PathClass::Synthetic | PathClass::Denied | PathClass::Temporary) {
            return;
        }
        // The kernel gives up before a `..` that follows a missing directory.
        let names = Path::new(OsStr::from_bytes(path)).components();
        let names = names.take_while(|name| *name != Component::ParentDir);
        let path = [Component::RootDir].into_iter().chain(names).collect();
        let (_, known) = self.0.entry(path).or_insert((class, access));
        // Landlock lets an action look at a file that it then cannot open, which is a miss. A
        // temporary file is missing before the action creates it, which is none.
        *known = if class == PathClass::Denied { access.min(*known) } else { access.max(*known) };
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Returns the record. The action's temporary directories must still be mounted.
    pub fn finish(self) -> BTreeMap<OsString, ViewAccess> {
        let settle = |(path, (class, access)): (PathBuf, (PathClass, ViewAccess))| {
            let was_created = (class, access) == (PathClass::Temporary, ViewAccess::Missed)
                && path.symlink_metadata().is_ok();
            (path.into(), if was_created { ViewAccess::Looked } else { access })
        };
        self.0.into_iter().map(settle).collect()
    }
}
