//! Gives a server what it lacks, in few calls.
//!
//! A server with git's ids has everything in a tree that it has. So there a tree is looked into
//! only if it is missing, and is sent after all that is in it. With `--compatible` a directory
//! promises nothing, and all that is in it is asked about at once.

use std::fs::File;
use std::io::Cursor;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;
use belljar_store::{Hash, Kind, Object, Scheme};
use rustc_hash::{FxHashMap, FxHashSet};

use super::RemoteClient;
use super::presence::{PresenceKey, key};
use super::trees::{children_first, subtrees};
use crate::wire;

/// To send this much takes less time than to ask whether it is needed.
const NOT_WORTH_ASKING_BYTES: u64 = 64 << 10;

/// Content that was made for one upload, is not in the store, and is sent without asking.
pub type InlineBlobs = FxHashMap<Hash, Arc<[u8]>>;

impl RemoteClient {
    /// Makes sure that the server has these objects, with all that is in them.
    pub fn upload(&self, objects: &[Object]) -> Result<()> {
        self.upload_with(objects, &InlineBlobs::default(), false)
    }

    /// Like [`upload`](Self::upload), but asks even about what the server was known to have.
    pub fn confirm(&self, objects: &[Object]) -> Result<()> {
        self.upload_with(objects, &InlineBlobs::default(), true)
    }

    /// Asks about the object itself, and not about what is in it.
    pub fn has(&self, object: Object) -> Result<bool> {
        Ok(self.is_known(object) || self.find_missing(&[object])?.is_empty())
    }

    pub(super) fn upload_with(
        &self,
        roots: &[Object],
        inline: &InlineBlobs,
        recheck: bool,
    ) -> Result<()> {
        let mut planner = UploadPlanner {
            client: self,
            inline,
            recheck,
            unseen: roots.to_vec(),
            seen: FxHashSet::default(),
            opened: FxHashMap::default(),
            lacking: FxHashMap::default(),
        };
        while !planner.unseen.is_empty() {
            planner.take_round()?;
        }
        let claim = self.uploads.claim(planner.lacking_in_order(), |it| self.is_known(it));
        self.send(&claim.objects, inline)?;
        self.presence.add(planner.seen);
        Ok(())
    }

    fn send(&self, objects: &[Object], inline: &InlineBlobs) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        let features = self.features()?;
        features.batches(objects).try_for_each(|batch| match *batch {
            [large] if !features.fits_batch(large) => match self.in_memory(large, inline)? {
                Some(bytes) => self.write_stream(large, || Ok(Cursor::new(bytes.clone()))),
                None if features.splices && self.send_chunks(large).is_ok() => Ok(()),
                None => {
                    let path = self.store.file(large.hash, large.kind)?;
                    self.write_stream(large, || File::open(&path))
                }
            },
            _ => {
                let content = |object: &Object| match self.in_memory(*object, inline)? {
                    Some(bytes) => Ok((*object, bytes.to_vec())),
                    None => Ok((*object, self.store.read(object.hash, object.kind)?)),
                };
                self.write_batch(batch.iter().map(content).collect::<Result<_>>()?)
            }
        })
    }

    /// Sends only the chunks that the server lacks, and has it put the blob together.
    fn send_chunks(&self, blob: Object) -> Result<()> {
        let file = File::open(self.store.file(blob.hash, blob.kind)?)?;
        let (mut chunks, mut offsets, mut offset) = (Vec::new(), FxHashMap::default(), 0);
        for bytes in wire::chunks(&file) {
            let chunk = blob.hash.scheme().object(Kind::File, &bytes?);
            chunks.push(chunk);
            offsets.insert(chunk, offset);
            offset += chunk.size;
        }
        let missing = self.find_missing(&offsets.keys().copied().collect::<Vec<_>>())?;
        for batch in self.features()?.batches(&missing) {
            let content = |chunk: &Object| {
                let mut bytes = vec![0; chunk.size as usize];
                file.read_exact_at(&mut bytes, offsets[chunk]).map(|()| (*chunk, bytes))
            };
            self.write_batch(batch.iter().map(content).collect::<Result<_, _>>()?)?;
        }
        self.splice(blob, &chunks)
    }

    fn in_memory(&self, object: Object, inline: &InlineBlobs) -> Result<Option<Arc<[u8]>>> {
        match inline.get(&object.hash) {
            None if object.kind == Kind::Tree => self.local_tree(object.hash),
            bytes => Ok(bytes.cloned()),
        }
    }

    /// Returns the object with its size, if this side can send it.
    fn find_local(&self, object: Object, inline: &InlineBlobs) -> Result<Option<Object>> {
        match self.in_memory(object, inline)? {
            Some(bytes) => Ok(Some(Object { size: bytes.len() as u64, ..object })),
            None if object.kind == Kind::Tree => Ok(None),
            None => self.store.find(object.hash, object.kind),
        }
    }
}

/// Finds out what the server lacks.
struct UploadPlanner<'a> {
    client: &'a RemoteClient,
    inline: &'a InlineBlobs,
    recheck: bool,
    unseen: Vec<Object>,
    seen: FxHashSet<PresenceKey>,
    /// The trees that were looked into, each with the trees in it.
    opened: FxHashMap<Hash, Vec<Hash>>,
    lacking: FxHashMap<PresenceKey, Object>,
}

impl UploadPlanner<'_> {
    /// Examines as many objects as one question to the server can settle.
    fn take_round(&mut self) -> Result<()> {
        let mut uncertain = Vec::new();
        while let Some(object) = self.unseen.pop() {
            if (!self.recheck && self.client.is_known(object)) || !self.seen.insert(key(object)) {
                continue;
            }
            if self.inline.contains_key(&object.hash) {
                self.lacks(object)?;
                continue;
            }
            if object.hash.scheme() == Scheme::Compatible {
                self.open(object)?;
            }
            uncertain.push(object);
        }
        let missing = match self.few_small_blobs(&uncertain)? {
            Some(blobs) => blobs,
            None => self.client.find_missing(&uncertain)?,
        };
        missing.into_iter().try_for_each(|object| self.lacks(object))
    }

    /// Returns all of `objects`, if sending them with the inline blobs is cheaper than asking.
    fn few_small_blobs(&self, objects: &[Object]) -> Result<Option<Vec<Object>>> {
        let mut total = 0;
        for object in objects {
            let may_go_along =
                !self.inline.is_empty() && !self.recheck && object.kind != Kind::Tree;
            let found = may_go_along.then(|| self.client.find_local(*object, self.inline));
            let Some(blob) = found.transpose()?.flatten() else { return Ok(None) };
            total += blob.size.max(1 << 10);
            if total > NOT_WORTH_ASKING_BYTES {
                return Ok(None);
            }
        }
        Ok(Some(objects.to_vec()))
    }

    fn lacks(&mut self, object: Object) -> Result<()> {
        if self.recheck {
            self.client.presence.remove(object);
        }
        let found = self.client.find_local(object, self.inline)?;
        self.lacking.insert(key(object), found.ok_or_else(|| self.client.missing_error(object))?);
        self.open(object)
    }

    fn open(&mut self, object: Object) -> Result<()> {
        if object.kind != Kind::Tree || self.opened.contains_key(&object.hash) {
            return Ok(());
        }
        let Some(bytes) = self.client.in_memory(object, self.inline)? else { return Ok(()) };
        let tree = self.client.decode(object.hash, &bytes)?;
        // A `Directory` has its links' targets in it, but `just execute` wants them as blobs too.
        self.unseen.extend(tree.entries.iter().map(|entry| entry.object()));
        self.opened.insert(object.hash, subtrees(&tree));
        Ok(())
    }

    fn lacking_in_order(&self) -> Vec<Object> {
        let blobs = self.lacking.values().filter(|object| object.kind != Kind::Tree);
        let trees = children_first(&self.opened).into_iter();
        blobs.chain(trees.filter_map(|hash| self.lacking.get(&(hash, true)))).copied().collect()
    }
}
