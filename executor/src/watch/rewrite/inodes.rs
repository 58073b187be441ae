//! Inode numbers that are the same in every run.
//!
//! A file's number is made from the path at which it is first seen, since the order in which files
//! are seen depends on much else.
//!
//! Invariant: a file keeps its number for as long as it exists, and no two files get the same.

use std::hash::BuildHasher;
use std::io;
use std::os::fd::OwnedFd;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use rustix::fs::{AtFlags, OFlags, StatxFlags};

use crate::view::TEMPORARY;
use crate::watch::caller::HeldThread;

/// The numbers have this bit set, which few real ones have, and still fit into 32 bits.
const FIRST_NUMBER: u64 = 1 << 31;

/// The numbers of a device and of an inode.
type Identity = (u64, u64);
type Time = (i64, u32);

struct KnownInode {
    number: u64,
    /// A file system gives a deleted file's inode to a new one, which this time tells apart.
    born: Option<Time>,
    /// While the ctime is this, the inode is still the same file.
    changed: Time,
}

#[derive(Default)]
pub struct PinnedInodes {
    root: String,
    is_varied: bool,
    known: FxHashMap<Identity, KnownInode>,
    taken: FxHashSet<u64>,
}

impl PinnedInodes {
    pub fn new(root: &str, is_varied: bool) -> Self {
        Self { root: root.into(), is_varied, ..Self::default() }
    }

    pub fn reset(&mut self) {
        *self = Self::new(&self.root, self.is_varied);
    }

    /// Returns the number for a file whose status the caller has asked for. `path` gives the path
    /// from the descriptor `start`.
    pub fn of_status(
        &mut self,
        caller: HeldThread,
        (identity, changed): (Identity, Time),
        start: i32,
        path: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> u64 {
        if self.known.get(&identity).is_none_or(|known| known.changed != changed)
            && let Ok(path) = path()
        {
            // The call may or may not have followed a link at the end of the path.
            let handles = [OFlags::NOFOLLOW, OFlags::empty()].into_iter();
            for handle in handles.flat_map(|flags| caller.locate(start, &path, flags)) {
                if self.learn(caller, &handle).is_ok_and(|found| found == identity) {
                    break;
                }
            }
        }
        // A file that we cannot find keeps its real number.
        let real = KnownInode { number: identity.1, born: None, changed };
        self.known.entry(identity).or_insert(real).number
    }

    /// Returns the number for an entry of the directory that the caller is listing.
    pub fn of_entry(&mut self, caller: HeldThread, directory: i32, name: &[u8], real: u64) -> u64 {
        let handle = caller.locate(directory, name, OFlags::NOFOLLOW);
        match handle.and_then(|handle| self.learn(caller, &handle)) {
            Ok(identity) if identity.1 == real => self.known[&identity].number,
            _ => real,
        }
    }

    /// If the action can write at a path, returns the part of it that is the same in every run.
    pub fn own_part<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let below = |top: &str| {
            path.strip_prefix(top.as_bytes()).filter(|rest| matches!(rest, [] | [b'/', ..]))
        };
        below(&self.root).or_else(|| TEMPORARY.into_iter().find_map(below).and(Some(path)))
    }

    fn learn(&mut self, caller: HeldThread, handle: &OwnedFd) -> io::Result<Identity> {
        let wanted = StatxFlags::INO | StatxFlags::CTIME | StatxFlags::BTIME;
        let status = rustix::fs::statx(handle, "", AtFlags::EMPTY_PATH, wanted)?;
        let identity = (libc::makedev(status.stx_dev_major, status.stx_dev_minor), status.stx_ino);
        let [changed, born] =
            [status.stx_ctime, status.stx_btime].map(|it| (it.tv_sec, it.tv_nsec));
        let born = (status.stx_mask & StatxFlags::BTIME.bits() != 0).then_some(born);
        match self.known.get_mut(&identity) {
            Some(known) if known.born.is_none() || known.born == born => known.changed = changed,
            _ => {
                let path = caller.proc.path_of(handle)?;
                let number = self.own_part(&path).map_or(identity.1, |path| self.take(path));
                self.known.insert(identity, KnownInode { number, born, changed });
            }
        }
        Ok(identity)
    }

    fn take(&mut self, path: &[u8]) -> u64 {
        let mut state = FxBuildHasher.hash_one(path);
        loop {
            let offset = state % FIRST_NUMBER;
            // The varied numbers sort in the opposite order.
            let number =
                FIRST_NUMBER + if self.is_varied { FIRST_NUMBER - 1 - offset } else { offset };
            if self.taken.insert(number) {
                return number;
            }
            // Many files may pass through one path, so the next try must not follow a fixed chain.
            state = FxBuildHasher.hash_one((state, self.taken.len()));
        }
    }
}
