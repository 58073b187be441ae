//! Tells the executor of the host's large files as actions open them, so that they are hashed while
//! the action runs and not after it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::protocol::{self, WorkerReply};

/// A smaller file is hashed in less time than a message takes.
const LARGE_FILE_BYTES: i64 = 256 << 10;
/// This bounds the worker's memory. A path that is forgotten is merely announced again.
const MAX_REMEMBERED: usize = 100_000;

pub struct ReadAnnouncer {
    executor: UnixStream,
    seen: Mutex<FxHashSet<Vec<u8>>>,
}

impl ReadAnnouncer {
    pub fn new(executor: UnixStream) -> Self {
        Self { executor, seen: Mutex::default() }
    }

    pub fn announce(&self, path: &[u8]) {
        let mut seen = self.seen.lock();
        if seen.len() >= MAX_REMEMBERED {
            seen.clear();
        }
        let is_large = || rustix::fs::lstat(path).is_ok_and(|it| it.st_size >= LARGE_FILE_BYTES);
        if seen.insert(path.into()) && is_large() {
            // If the executor has gone, the worker's main thread notices.
            let reading = WorkerReply::Reading(OsStr::from_bytes(path).into());
            _ = protocol::send(&self.executor, &reading, &[]);
        }
    }
}
