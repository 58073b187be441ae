//! Brings objects from a server into the store.
//!
//! Invariant: a blob is stored once it has been hashed, and a tree once all that is in it is
//! stored and found sound.

use std::io::Read;

use anyhow::{Result, ensure};
use belljar_base::parallel;
use belljar_store::{Kind, Object, TreeEntry};
use rustc_hash::{FxHashMap, FxHashSet};

use super::RemoteClient;
use super::calls::MAX_ANSWER_BYTES;
use super::trees::{children_first, subtrees};
use crate::wire::{ConcatReader, MAX_LINK_BYTES};

const CALLS_AT_ONCE: usize = 16;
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
        let (mut level, mut seen) = (objects.to_vec(), FxHashSet::default());
        let (mut blobs, mut links, mut trees) = (Vec::new(), Vec::new(), FxHashMap::default());
        while !level.is_empty() {
            let mut inner = Vec::new();
            for object in level.drain(..).filter(|it| seen.insert((it.hash, it.kind))) {
                if self.store.find(object.hash, object.kind)?.is_none() {
                    if object.kind == Kind::Tree { &mut inner } else { &mut blobs }.push(object);
                }
            }
            self.download_trees(&inner)?;
            for object in inner {
                let tree = self.read_tree(object)?;
                trees.insert(object.hash, subtrees(&tree));
                level.extend(tree.entries.iter().map(TreeEntry::object));
                links.extend(tree.entries.into_iter().filter(|it| it.kind == Kind::Symlink));
            }
        }
        self.download_blobs(blobs, options.splits)?;
        links.iter().try_for_each(|link| self.check_link(link))?;
        for hash in children_first(&trees) {
            let bytes = self.tree_bytes(Object { hash, size: 0, kind: Kind::Tree })?;
            self.store.put_as(hash.scheme(), Kind::Tree, &bytes)?;
        }
        objects.iter().map(|object| self.store.require(object.hash, object.kind)).collect()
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
        let keep = |tree: Object, bytes: Vec<u8>| {
            self.trees.lock().insert(tree.hash, bytes.into());
            Ok(())
        };
        self.download(wanted, keep, |tree| keep(tree, self.read_whole(tree)?))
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
        let keep = |blob: Object, bytes: Vec<u8>| {
            self.store.put_as(blob.hash.scheme(), blob.kind, &bytes).map(drop)
        };
        self.download(rest, keep, |blob| {
            let (mut content, size) = self.read_stream(blob, u64::MAX)?;
            let is_right = self.store.put_verified(Object { size, ..blob }, &mut content)?;
            ensure!(is_right, self.wrong_bytes(blob));
            Ok(())
        })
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

    /// Downloads the objects that are known to be small in batches, verifies them and passes them
    /// to `keep`. Each of the others is left to `stream`.
    fn download(
        &self,
        objects: Vec<Object>,
        keep: impl Fn(Object, Vec<u8>) -> Result<()> + Sync,
        stream: impl Fn(Object) -> Result<()> + Sync,
    ) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        let features = self.features()?;
        let is_small = |object: &Object| object.size > 0 && features.fits_batch(*object);
        let (small, others): (Vec<_>, Vec<_>) = objects.into_iter().partition(is_small);
        let calls: Vec<_> = others.chunks(1).chain(features.batches(&small)).collect();
        parallel::try_map(CALLS_AT_ONCE, calls, |objects| match *objects {
            [only] if !is_small(&only) => stream(only),
            _ => {
                let mut contents = objects.iter().zip(self.read_batch(objects)?);
                contents.try_for_each(|(object, bytes)| keep(*object, bytes))
            }
        })?;
        Ok(())
    }
}
