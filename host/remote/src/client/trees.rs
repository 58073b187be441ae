//! Reads and makes trees one level at a time, whichever side has their content.

use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_store::{Hash, Kind, Object, Tree};
use rustc_hash::{FxHashMap, FxHashSet};

use super::RemoteClient;

impl RemoteClient {
    /// Reads one level of a tree, without downloading its entries.
    pub fn read_tree(&self, tree: Object) -> Result<Tree> {
        self.decode(tree.hash, &self.tree_bytes(tree)?)
    }

    pub fn tree_bytes(&self, tree: Object) -> Result<Arc<[u8]>> {
        self.download_trees(&[tree])?;
        self.local_tree(tree.hash)?.ok_or_else(|| self.missing_error(tree))
    }

    /// Makes a tree of entries that either side has. It is sent once it is needed.
    pub fn keep_tree(&self, bytes: Vec<u8>) -> Object {
        let tree = self.store.scheme().object(Kind::Tree, &bytes);
        self.trees.lock().insert(tree.hash, bytes.into());
        tree
    }

    pub(super) fn local_tree(&self, hash: Hash) -> Result<Option<Arc<[u8]>>> {
        if let Some(bytes) = self.trees.lock().get(&hash) {
            return Ok(Some(bytes.clone()));
        }
        Ok(self.store.peek_tree(hash)?.map(Arc::from))
    }

    pub(super) fn decode(&self, hash: Hash, bytes: &[u8]) -> Result<Tree> {
        let tree = self.store.decode_tree(hash.scheme(), bytes);
        let tree = tree.with_context(|| format!("cannot use a tree with {}", self.address()))?;
        tree.refuse_submodules(hash)?;
        Ok(tree)
    }
}

/// Orders the keys of `trees`, each after those that it lists. No depth overflows the stack.
pub fn children_first(trees: &FxHashMap<Hash, Vec<Hash>>) -> Vec<Hash> {
    let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
    let mut steps: Vec<_> = trees.keys().map(|hash| (*hash, false)).collect();
    while let Some((hash, is_complete)) = steps.pop() {
        if is_complete {
            order.push(hash);
        } else if let Some(children) = trees.get(&hash).filter(|_| seen.insert(hash)) {
            steps.push((hash, true));
            steps.extend(children.iter().map(|child| (*child, false)));
        }
    }
    order
}

pub fn subtrees(tree: &Tree) -> Vec<Hash> {
    tree.entries.iter().filter(|it| it.kind == Kind::Tree).map(|it| it.hash).collect()
}
