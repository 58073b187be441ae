//! Detects objects that are damaged or lost, and removes what would stop a build from remaking
//! them.
//!
//! A look-up goes by a file's size, mode and date alone, so a build with nothing to do reads no
//! content. Content is hashed when it is used, once in a process. Nothing cheaper would do: the
//! date can be put back, the disk can fail, and each hard link to a file changes its ctime.
//!
//! Damage seldom comes alone, and meeting it one object at a time would take a build for each. So
//! after `Store::verify_all_reads`, a look-up hashes all content below what it finds.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::io::Errno;

use crate::layout::{Generation, object_at, object_path, storage_kind};
use crate::{Hash, Kind, Object, Store};

/// A long-running process hashes an object again once this much time has passed.
const VERIFICATION_LIFETIME: Duration = Duration::from_secs(600);

/// What this process knows of the objects in the youngest generation.
#[derive(Default)]
pub struct Integrity {
    verifies_all_reads: AtomicBool,
    first_damage: OnceLock<String>,
    checked: Mutex<Verified>,
}

#[derive(Default)]
struct Verified {
    since: Option<Instant>,
    /// These objects were hashed when they were written or read.
    sound: FxHashSet<(Hash, Kind)>,
    /// Everything below these trees has been verified.
    whole: FxHashSet<Hash>,
}

impl Integrity {
    pub fn verifies_all_reads(&self) -> bool {
        self.verifies_all_reads.load(Ordering::Relaxed)
    }

    pub fn mark_verified(&self, hash: Hash, kind: Kind) {
        self.checked().sound.insert((hash, storage_kind(kind)));
    }

    pub fn mark_complete(&self, tree: Hash) {
        if self.verifies_all_reads() {
            self.checked().whole.insert(tree);
        }
    }

    fn checked(&self) -> MutexGuard<'_, Verified> {
        let mut checked = self.checked.lock().unwrap_or_else(PoisonError::into_inner);
        if checked.since.is_none_or(|since| since.elapsed() > VERIFICATION_LIFETIME) {
            *checked = Verified { since: Some(Instant::now()), ..Verified::default() };
        }
        checked
    }
}

impl Store {
    /// Describes the first object that turned out damaged or missing, unless all reads are verified
    /// already. Work that has failed since is worth retrying after
    /// [`verify_all_reads`](Self::verify_all_reads).
    pub fn first_damage(&self) -> Option<&str> {
        self.health
            .first_damage
            .get()
            .filter(|_| !self.health.verifies_all_reads())
            .map(String::as_str)
    }

    /// Makes every later look-up hash the content of what it finds.
    pub fn verify_all_reads(&self) {
        self.health.verifies_all_reads.store(true, Ordering::Relaxed);
        self.health.checked().sound.clear();
    }

    /// Returns the object if the youngest generation has it. A tree's entries are not checked.
    pub(crate) fn held(&self, hash: Hash, kind: Kind) -> io::Result<Option<Object>> {
        match self.young.stat(hash, kind) {
            Some(_) if self.health.verifies_all_reads() && !self.verify(hash, kind)? => Ok(None),
            held => Ok(held),
        }
    }

    /// Returns the tree if the youngest generation can be trusted to have all that is in it.
    pub(crate) fn held_complete(&self, tree: Hash) -> io::Result<Option<Object>> {
        let is_trusted =
            !self.health.verifies_all_reads() || self.health.checked().whole.contains(&tree);
        if is_trusted { self.held(tree, Kind::Tree) } else { Ok(None) }
    }

    /// Says whether the youngest generation's copy has the right content, and removes it if not.
    pub(crate) fn verify(&self, hash: Hash, kind: Kind) -> io::Result<bool> {
        if self.health.checked().sound.contains(&(hash, storage_kind(kind))) {
            return Ok(true);
        }
        let opened = self.young.open_with_size(&object_path(hash, kind))?;
        let Some((file, size)) = opened else { return Ok(false) };
        // The size is the file's own, so `take` hides nothing. It saves the read that finds the end.
        let verify = has_content(size, &mut file.take(size), hash, kind)?;
        if verify {
            self.health.mark_verified(hash, kind);
        } else {
            self.remove_copies(hash, kind);
        }
        Ok(verify)
    }

    /// Removes an object from every generation, since they usually link to the same file.
    pub(crate) fn remove_copies(&self, hash: Hash, kind: Kind) {
        self.generations().for_each(|generation| _ = generation.remove(&object_path(hash, kind)));
    }

    pub(crate) fn missing(&self, hash: Hash, kind: Kind) -> anyhow::Error {
        let noun = if kind == Kind::Tree { "tree" } else { "blob" };
        self.lost(hash, kind, format!("the {noun} {hash} is not in the store"))
    }

    pub(crate) fn damaged(&self, hash: Hash, kind: Kind) -> anyhow::Error {
        self.lost(hash, kind, format!("the store's copy of {hash} was damaged"))
    }

    fn lost(&self, hash: Hash, kind: Kind, cause: String) -> anyhow::Error {
        self.young.remove_ancestors(&mut self.young.parent_trees(), object_path(hash, kind));
        self.remove_snapshots();
        self.health.first_damage.get_or_init(|| cause.clone());
        anyhow!("{cause}; if a build made it, build again")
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
    pub fn remove_ancestors(&self, parent_trees: &mut ParentTrees, lost: PathBuf) -> Vec<PathBuf> {
        let (mut pending, mut removed) = (vec![lost], Vec::new());
        // The outermost tree goes first, so that a kill leaves no tree with a new hole.
        while let Some(path) = pending.last() {
            match parent_trees.get_mut(path).and_then(Vec::pop) {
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
        let mut parent_trees = ParentTrees::default();
        for path in self.list(Kind::Tree) {
            for entry in read(&path).into_iter().flat_map(|tree| tree.entries) {
                parent_trees
                    .entry(object_path(entry.hash, entry.kind))
                    .or_default()
                    .push(path.clone());
            }
        }
        parent_trees
    }
}
