//! Stands in for the outputs of cached results until something needs their content.
//!
//! Invariant: the store gets a tree only after all that is in it. Until then its bytes are here.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use belljar_remote::client::{CacheClient, DeferredContent};
use belljar_remote::wire::MAX_LINK_BYTES;
use belljar_store::{Hash, Kind, Object, Store};
use parking_lot::RwLock;
use rustc_hash::FxHashMap;

use super::format::SharedResult;

pub struct DeferredObjects {
    store: Arc<Store>,
    /// This has, for the id of each file, the blob that the server has it as.
    files: RwLock<FxHashMap<Hash, Object>>,
    trees: RwLock<FxHashMap<Hash, Arc<[u8]>>>,
}

impl DeferredObjects {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, files: RwLock::default(), trees: RwLock::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.files.read().is_empty() && self.trees.read().is_empty()
    }

    pub(super) fn clear(&self) {
        self.files.write().clear();
        self.trees.write().clear();
    }

    pub(super) fn add(&self, result: &SharedResult) -> Result<()> {
        for (kind, bytes) in &result.structure {
            match kind {
                Kind::Tree => _ = self.add_tree(bytes),
                // The encoding of a directory may have a link's target in it.
                Kind::Symlink if bytes.len() as u64 <= MAX_LINK_BYTES => {
                    _ = self.store.put(*kind, bytes)?
                }
                _ => bail!("a result has an invalid link"),
            }
        }
        self.files.write().extend(result.files.iter().copied());
        Ok(())
    }

    /// Makes a tree of entries that may be deferred themselves.
    pub fn add_tree(&self, bytes: &[u8]) -> Object {
        let tree = self.store.scheme().object(Kind::Tree, bytes);
        self.trees.write().insert(tree.hash, bytes.into());
        tree
    }

    /// Returns the size of an object, if it is deferred.
    pub fn size_of(&self, hash: Hash, kind: Kind) -> Option<u64> {
        match kind {
            Kind::Tree => self.tree_bytes(hash).map(|bytes| bytes.len() as u64),
            Kind::File | Kind::Executable => self.blob_of(hash).map(|blob| blob.size),
            Kind::Symlink => None,
        }
    }

    /// Brings those of the `objects` that are deferred into the store, with all that is in them.
    pub(super) fn fetch(&self, objects: &[Object], client: &CacheClient) -> Result<()> {
        let deferred = objects.iter().filter(|it| self.size_of(it.hash, it.kind).is_some());
        client.fetch(&Vec::from_iter(deferred.copied()), self)
    }

    /// Fails unless an object is either stored or deferred.
    pub(super) fn require_known(&self, object: Object) -> Result<()> {
        let is_deferred = self.size_of(object.hash, object.kind) == Some(object.size);
        ensure!(is_deferred || self.store.has(object)?, "a result lacks {object}");
        Ok(())
    }
}

impl DeferredContent for DeferredObjects {
    fn tree_bytes(&self, tree: Hash) -> Option<Arc<[u8]>> {
        self.trees.read().get(&tree).cloned()
    }

    fn blob_of(&self, file: Hash) -> Option<Object> {
        self.files.read().get(&file).copied()
    }
}
