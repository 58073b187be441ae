//! Validates the trees of clients: each must be complete and bounded.

use belljar_store::{
    Hash, Kind, MAX_TREE_DEPTH, MAX_TREE_ENTRIES, Object, Scheme, Store, TreeEntry,
};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use tonic::Status;

use super::blobs::{fits_in_memory, held};
use crate::server::{internal, invalid};
use crate::wire::MAX_LINK_BYTES;

/// When more trees than this have been validated, all are forgotten.
const MAX_VALIDATED: usize = 1 << 20;

/// Stores a git tree whose bytes are right, if all that is in it came before.
pub fn admit(store: &Store, object: Object, bytes: &[u8]) -> Result<(), Status> {
    let tree = store.decode_tree(Scheme::Git, bytes).map_err(invalid)?;
    if let Some(name) = tree.submodules.first() {
        return Err(Status::invalid_argument(format!("{name:?} in {object} is a git submodule")));
    }
    for entry in &tree.entries {
        let found = held(store, entry.object())?.ok_or_else(|| {
            let name = &entry.name;
            Status::failed_precondition(format!("{name:?} in {object} has to be uploaded first"))
        })?;
        check_link(entry, found)?;
    }
    store.put(Kind::Tree, bytes).map(drop).map_err(internal)
}

fn check_link(TreeEntry { name, .. }: &TreeEntry, found: Object) -> Result<(), Status> {
    if found.kind == Kind::Symlink && found.size > MAX_LINK_BYTES {
        let flaw = format!("the link {name:?} has a target of more than {MAX_LINK_BYTES} bytes");
        return Err(Status::invalid_argument(flaw));
    }
    Ok(())
}

/// The trees that were found fit to be staged. The store's youngest generation loses nothing,
/// so they stay so for as long as it is open.
#[derive(Default)]
pub struct ValidatedTrees(Mutex<FxHashMap<Hash, TreeExtent>>);

/// The size of a tree when it is staged, where a directory counts as often as it occurs.
#[derive(Clone, Copy, Default)]
struct TreeExtent {
    entries: usize,
    depth: usize,
}

impl ValidatedTrees {
    /// Checks the tree at `root`, and gives what of it has yet to be uploaded.
    pub fn missing_from(&self, store: &Store, root: Object) -> Result<Vec<Object>, Status> {
        let (seen, missing) = Default::default();
        let mut walk = TreeValidator { store, validated: self, seen, missing };
        walk.directory(root, 0)?;
        if walk.missing.is_empty() {
            // With SHA-256, directories arrive as blobs. This files them as trees.
            store.find(root.hash, Kind::Tree).map_err(internal)?;
            let mut known = self.0.lock();
            if known.len() > MAX_VALIDATED {
                known.clear();
            }
            known.extend(walk.seen);
        }
        Ok(walk.missing.into_iter().collect())
    }
}

struct TreeValidator<'a> {
    store: &'a Store,
    validated: &'a ValidatedTrees,
    seen: FxHashMap<Hash, TreeExtent>,
    missing: FxHashSet<Object>,
}

impl TreeValidator<'_> {
    fn directory(&mut self, tree: Object, depth: usize) -> Result<TreeExtent, Status> {
        let known = self.seen.get(&tree.hash).copied();
        let extent = match known.or_else(|| self.validated.0.lock().get(&tree.hash).copied()) {
            Some(extent) => extent,
            None if depth > MAX_TREE_DEPTH => TreeExtent::default(),
            None => self.measure(tree, depth)?,
        };
        let refuse = |why| Err(Status::invalid_argument(format!("the inputs {why}")));
        if depth + extent.depth > MAX_TREE_DEPTH {
            return refuse(format!("nest more than {MAX_TREE_DEPTH} directories deep"));
        }
        if extent.entries > MAX_TREE_ENTRIES {
            return refuse(format!("have more than {MAX_TREE_ENTRIES} entries"));
        }
        Ok(extent)
    }

    fn measure(&mut self, tree: Object, depth: usize) -> Result<TreeExtent, Status> {
        let mut extent = TreeExtent::default();
        let Some(entries) = entries_of(self.store, tree)? else {
            self.missing.insert(tree);
            return Ok(extent);
        };
        for entry in entries {
            extent.entries += 1;
            if entry.kind == Kind::Tree {
                let inner = self.directory(entry.object(), depth + 1)?;
                extent.entries += inner.entries;
                extent.depth = extent.depth.max(inner.depth + 1);
            } else if let Some(found) = held(self.store, entry.object())? {
                check_link(&entry, found)?;
            } else {
                self.missing.insert(entry.object());
            }
        }
        self.seen.insert(tree.hash, extent);
        Ok(extent)
    }
}

/// Reads one level of a tree, if the store has that much.
fn entries_of(store: &Store, tree: Object) -> Result<Option<Vec<TreeEntry>>, Status> {
    let kind = if store.scheme() == Scheme::Git { Kind::Tree } else { Kind::File };
    let Some(found) = held(store, Object { kind, ..tree })? else { return Ok(None) };
    fits_in_memory(found)?;
    Ok(Some(store.read_tree(tree.hash).map_err(invalid)?.entries))
}
