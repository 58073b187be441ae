//! Detects damaged or lost objects, and removes what would stop a build from remaking them.
//!
//! A look-up goes by a file's size, mode and date alone, so a build with nothing to do reads no
//! content. Content is hashed when it is used, once in a process. Nothing cheaper would do: the
//! date can be put back, the disk can fail, and each hard link to a file changes its ctime.
//!
//! Damage seldom comes alone, and meeting it one object at a time would take a build for each. So
//! after `Store::verify_all_reads`, a look-up hashes all content below what it finds.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;

use crate::layout::{Generation, object_at, object_path, storage_kind};
use crate::{Hash, Kind};

/// A long-running process hashes an object again once this much time has passed.
const VERIFICATION_LIFETIME: Duration = Duration::from_secs(600);

const SMALL_TREE_BYTES: usize = 256;
const MAX_SMALL_TREES: usize = 100_000;

/// What this process knows of the objects in the youngest generation.
#[derive(Default)]
pub struct Integrity {
    verifies_all_reads: AtomicBool,
    pub first_damage: OnceLock<String>,
    verified: Mutex<Verified>,
}

#[derive(Default)]
struct Verified {
    since: Option<Instant>,
    /// These objects were hashed when they were written or read.
    objects: FxHashSet<(Hash, Kind)>,
    /// Everything below these trees has been verified.
    complete_trees: FxHashSet<Hash>,
    /// The result of a build step is a chain of tiny trees, and each overlay reads them all again.
    small_trees: FxHashMap<Hash, Vec<u8>>,
}

impl Integrity {
    pub fn verifies_all_reads(&self) -> bool {
        self.verifies_all_reads.load(Ordering::Relaxed)
    }

    pub fn verify_all_reads(&self) {
        self.verifies_all_reads.store(true, Ordering::Relaxed);
        *self.verified() = Verified::default();
    }

    pub fn small_tree(&self, hash: Hash) -> Option<Vec<u8>> {
        self.verified().small_trees.get(&hash).cloned()
    }

    /// Keeps the verified `bytes` of a tree in memory, if they are few.
    pub fn keep_if_small(&self, hash: Hash, bytes: &[u8]) {
        let trees = &mut self.verified().small_trees;
        if bytes.len() <= SMALL_TREE_BYTES && trees.len() < MAX_SMALL_TREES {
            trees.insert(hash, bytes.into());
        }
    }

    pub fn is_verified(&self, hash: Hash, kind: Kind) -> bool {
        self.verified().objects.contains(&(hash, storage_kind(kind)))
    }

    /// Says whether a tree that the store holds may be taken to have all its entries.
    pub fn trusts_entries_of(&self, tree: Hash) -> bool {
        !self.verifies_all_reads() || self.verified().complete_trees.contains(&tree)
    }

    pub fn mark_verified(&self, hash: Hash, kind: Kind) {
        self.verified().objects.insert((hash, storage_kind(kind)));
    }

    pub fn mark_complete(&self, tree: Hash) {
        if self.verifies_all_reads() {
            self.verified().complete_trees.insert(tree);
        }
    }

    fn verified(&self) -> MutexGuard<'_, Verified> {
        let mut verified = self.verified.lock();
        if verified.since.is_none_or(|since| since.elapsed() > VERIFICATION_LIFETIME) {
            *verified = Verified { since: Some(Instant::now()), ..Verified::default() };
        }
        verified
    }
}

/// Says whether `file` hashes to `hash`. Content that the disk cannot read counts as wrong.
pub fn has_content(size: u64, file: &mut impl Read, hash: Hash, kind: Kind) -> io::Result<bool> {
    match hash.scheme().copy_and_hash_exact(kind, size, file, &mut io::sink()) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => Ok(false),
        found => Ok(found? == Some(hash)),
    }
}

/// Maps the path of each object to the paths of the trees that have it as an entry.
pub type ParentTrees = FxHashMap<PathBuf, Vec<PathBuf>>;

impl Generation {
    /// Removes every tree that contains `lost`, and returns their paths. Such a tree would vouch
    /// for what is no longer there, and keep alive the records that stand in the way of a rebuild.
    pub fn remove_ancestors(&self, parents: &mut ParentTrees, lost: PathBuf) -> Vec<PathBuf> {
        let (mut pending, mut removed) = (vec![lost], Vec::new());
        // The outermost tree goes first, so that a kill leaves no tree with a new hole.
        while let Some(path) = pending.last() {
            match parents.get_mut(path).and_then(Vec::pop) {
                Some(tree) => pending.push(tree),
                None => {
                    let tree = pending.pop().filter(|_| !pending.is_empty());
                    removed.extend(tree.filter(|tree| self.remove(tree)));
                }
            }
        }
        removed
    }

    /// Reads every tree of the generation, to find the parents of each object.
    pub fn parent_trees(&self) -> ParentTrees {
        let read = |path: &PathBuf| {
            let mut bytes = Vec::new();
            self.open(path).ok()??.read_to_end(&mut bytes).ok()?;
            object_at(path)?.0.scheme().decode_tree(&bytes).ok()
        };
        let mut parents = ParentTrees::default();
        for path in self.list(Kind::Tree) {
            for entry in read(&path).into_iter().flat_map(|tree| tree.entries) {
                parents.entry(object_path(entry.hash, entry.kind)).or_default().push(path.clone());
            }
        }
        parents
    }
}
