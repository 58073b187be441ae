//! Records how much an action has learnt of each path among its inputs.
//!
//! Invariant: what the action finds at a path follows from the recorded part of its inputs and from
//! its own earlier calls. So it would do the same on any inputs that agree with these in that part.
//!
//! A path is recorded by the name that it has at the time. That is enough, because content gets
//! another name only by a rename or a hard link, and then all of it is recorded under the old one.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use rustc_hash::FxHashMap;

use crate::action::{InputAccess, InputAccesses};

/// With more paths than this, all inputs count. That bounds the worker's memory.
const MAX_PATHS: usize = 1_000_000;

/// All that lies below a path of this length counts, since the kernel names no directory to us
/// whose path is longer than `PATH_MAX`.
const DEEP_PATH_BYTES: usize = 2048;
/// From such a directory, this many `..` cannot lead to a path that is shorter than that.
const MAX_STEPS_UP: usize = 4;

#[derive(Default)]
pub struct UsedInputs(FxHashMap<Vec<u8>, InputAccess>);

impl UsedInputs {
    /// Records an access to the absolute `path`, which is `inner` from the action's root.
    pub fn record(&mut self, path: &[u8], inner: &[u8], access: InputAccess) {
        let access = if path.len() < DEEP_PATH_BYTES { access } else { InputAccess::Whole };
        if let Some(known) = self.0.get_mut(inner) {
            *known = access.max(*known);
        } else if self.0.len() < MAX_PATHS {
            self.0.insert(inner.into(), access);
        } else {
            self.record_all();
        }
    }

    /// Records a path without links that starts or ends too deep for us to follow it.
    pub fn record_too_deep(&mut self, path: &[u8]) {
        if path.split(|byte| *byte == b'/').filter(|name| name == b"..").count() > MAX_STEPS_UP {
            self.record_all();
        }
    }

    pub fn record_all(&mut self) {
        self.0.insert(Vec::new(), InputAccess::Whole);
    }

    pub fn finish(self) -> InputAccesses {
        self.0.into_iter().map(|(path, access)| (OsString::from_vec(path), access)).collect()
    }
}
