//! Brings objects from a server into the store.
//!
//! Invariant: a blob is stored once it has been hashed, and a tree once all that is in it is
//! stored and found sound.

use std::io::Read;
use std::sync::Arc;

use anyhow::{Result, ensure};
use belljar_store::{Kind, Object, TreeEntry};
use rustc_hash::{FxHashMap, FxHashSet};

use super::RemoteClient;
use super::calls::{MAX_ANSWER_BYTES, Transfer};
use super::trees::{children_first, subtrees};
use crate::wire::{ConcatReader, MAX_LINK_BYTES};

const WORTH_SPLITTING_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct DownloadOptions {
    /// Has large blobs split, and keeps the chunks, so that a similar blob costs little.
    pub splits: bool,
}

impl RemoteClient {
    /// Downloads these objects with all that is in them, and returns them with their sizes.
    pub fn fetch(&self, objects: &[Object]) -> Result<Vec<Object>> {
        self.fetch_with(objects, DownloadOptions::default())
    }

    pub fn fetch_with(&self, objects: &[Object], options: DownloadOptions) -> Result<Vec<Object>> {
        let read_trees = |trees: &[Object]| {
            self.download_trees(trees)?;
            trees.iter().map(|tree| self.tree_bytes(*tree)).collect()
        };
        self.fill_store(objects, read_trees, |blobs| self.download_blobs(blobs, options.splits))?;
        objects.iter().map(|object| self.store.require(object.hash, object.kind)).collect()
    }

    /// Stores what the store lacks of these objects and of all that is in them. `read_trees` is
    /// asked for one level of trees at a time, and `store_blobs` for all blobs at once.
    pub(super) fn fill_store(
        &self,
        objects: &[Object],
        read_trees: impl Fn(&[Object]) -> Result<Vec<Arc<[u8]>>>,
        store_blobs: impl FnOnce(Vec<Object>) -> Result<()>,
    ) -> Result<()> {
        let (mut level, mut seen) = (objects.to_vec(), FxHashSet::default());
        let (mut blobs, mut links) = (Vec::new(), Vec::new());
        let (mut nesting, mut encoded) = (FxHashMap::default(), FxHashMap::default());
        while !level.is_empty() {
            let mut trees = Vec::new();
            for object in level.drain(..).filter(|it| seen.insert((it.hash, it.kind))) {
                if self.store.find(object.hash, object.kind)?.is_none() {
                    if object.kind == Kind::Tree { &mut trees } else { &mut blobs }.push(object);
                }
            }
            for (Object { hash, .. }, bytes) in trees.iter().zip(read_trees(&trees)?) {
                let tree = self.decode(*hash, &bytes)?;
                nesting.insert(*hash, subtrees(&tree));
                encoded.insert(*hash, bytes);
                level.extend(tree.entries.iter().map(TreeEntry::object));
                links.extend(tree.entries.into_iter().filter(|it| it.kind == Kind::Symlink));
            }
        }
        store_blobs(blobs)?;
        links.iter().try_for_each(|link| self.check_link(link))?;
        for hash in children_first(&nesting) {
            self.store.put_as(hash.scheme(), Kind::Tree, &encoded[&hash])?;
        }
        Ok(())
    }

    fn check_link(&self, TreeEntry { name, hash, .. }: &TreeEntry) -> Result<()> {
        let (address, size) = (self.address(), self.store.require(*hash, Kind::Symlink)?.size);
        ensure!(size <= MAX_LINK_BYTES, "{address} sent a link {name:?} of {size} bytes");
        Ok(())
    }

    /// Makes sure that the bytes of these trees are on this machine.
    pub(super) fn download_trees(&self, trees: &[Object]) -> Result<()> {
        let mut wanted = Vec::new();
        for tree in trees {
            if self.local_tree(tree.hash)?.is_none() {
                wanted.push(*tree);
            }
        }
        let keep = |tree: Object, bytes: &[u8]| {
            self.trees.lock().insert(tree.hash, bytes.into());
            Ok(())
        };
        self.in_parallel(wanted, |transfer| match transfer {
            Transfer::Batch(trees) => self.read_batch(trees, keep),
            Transfer::Stream(tree) => keep(tree, &self.read_whole(tree)?),
        })?;
        Ok(())
    }

    fn download_blobs(&self, blobs: Vec<Object>, splits: bool) -> Result<()> {
        let (large, mut rest): (Vec<_>, _) =
            blobs.into_iter().partition(|blob| splits && blob.size >= WORTH_SPLITTING_BYTES);
        for blob in large {
            // Whatever goes wrong with the chunks, the blob can still come whole.
            if !(self.features()?.splits && self.download_chunks(blob).unwrap_or(false)) {
                rest.push(blob);
            }
        }
        self.in_parallel(rest, |transfer| match transfer {
            Transfer::Batch(blobs) => self.read_batch(blobs, |blob, bytes| {
                self.store.put_as(blob.hash.scheme(), blob.kind, bytes).map(drop)
            }),
            Transfer::Stream(blob) => {
                let (mut content, size) = self.read_stream(blob, u64::MAX)?;
                let is_right = self.store.put_verified(Object { size, ..blob }, &mut content)?;
                ensure!(is_right, self.wrong_bytes(blob));
                Ok(())
            }
        })?;
        Ok(())
    }

    fn download_chunks(&self, blob: Object) -> Result<bool> {
        let chunks = self.fetch(&self.split(blob)?)?;
        self.store.put_verified(blob, &mut ConcatReader::new(&self.store, chunks))
    }

    /// Downloads an object into memory, and verifies it.
    pub(super) fn read_whole(&self, object: Object) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if !object.hash.is_id_of(object.kind, &bytes) {
            self.read_stream(object, MAX_ANSWER_BYTES as u64)?.0.read_to_end(&mut bytes)?;
        }
        ensure!(object.hash.is_id_of(object.kind, &bytes), self.wrong_bytes(object));
        Ok(bytes)
    }
}
