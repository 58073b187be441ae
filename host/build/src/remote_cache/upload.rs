//! Uploads results beside the build.
//!
//! One thread takes whatever has gathered while it was busy, and sends that in a fixed number of
//! round trips. So it keeps up with any number of small actions, however far the server is.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::Result;
use belljar_remote::client::{BlobSource, CacheClient, CacheEntry, CacheKey};
use belljar_store::{Kind, Object, Store};
use rustc_hash::{FxHashMap, FxHashSet};

use super::format::{self, Index, Questions, SharedResult};
use crate::host_files::HostFacts;

const MAX_RESULTS_AT_ONCE: usize = 128;
/// An index keeps the questions of this many runs that differ in them.
const MAX_QUESTIONS: usize = 16;

/// This is a result that is in the store.
pub struct Upload {
    pub routes: Vec<Route>,
    pub outputs: Vec<Object>,
    pub streams: [Object; 2],
    pub facts: Arc<HostFacts>,
    /// The action has just run. Whatever the server has for it was of no use, and is replaced.
    pub is_fresh: bool,
}

/// This is one way to find a result: by what its action read, or by its exact key.
pub struct Route {
    pub index: CacheKey,
    /// This is the encoded read set, or nothing.
    pub questions: Vec<u8>,
    /// This is the strong or the exact key.
    pub answers: [u8; 32],
}

pub struct Uploader {
    queue: mpsc::Sender<Upload>,
    thread: JoinHandle<(usize, Result<()>)>,
}

impl Uploader {
    pub fn start(client: Arc<CacheClient>, store: Arc<Store>) -> std::io::Result<Self> {
        let (queue, waiting) = mpsc::channel();
        let work = move || {
            let mut sent = 0;
            let outcome = waiting.iter().try_for_each(|first| {
                let uploads = [first].into_iter().chain(waiting.try_iter());
                let uploads: Vec<_> = uploads.take(MAX_RESULTS_AT_ONCE).collect();
                let batch = Batch { client: &client, store: &store, blobs: FxHashMap::default() };
                batch.send(&uploads).map(|count| sent += count)
            });
            (sent, outcome)
        };
        Ok(Self { queue, thread: std::thread::Builder::new().name("upload".into()).spawn(work)? })
    }

    /// After a failure, nothing more is sent.
    pub fn add(&self, upload: Upload) {
        _ = self.queue.send(upload);
    }

    /// Waits for all uploads. Returns how many results the server lacked, and what stopped them.
    pub fn finish(self) -> (usize, Result<()>) {
        drop(self.queue);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

struct Batch<'a> {
    client: &'a CacheClient,
    store: &'a Store,
    /// The entries so far refer to these.
    blobs: FxHashMap<Object, BlobSource>,
}

impl Batch<'_> {
    fn send(mut self, uploads: &[Upload]) -> Result<usize> {
        self.client.require_writable()?;
        let result_key = |upload: &Upload, route: &Route| {
            format::result_key(&route.index, &route.answers, upload.facts.id())
        };
        let mut keys = Vec::new();
        for upload in uploads {
            keys.extend(upload.routes.iter().map(|route| route.index));
            let routes = upload.routes.iter().filter(|_| !upload.is_fresh);
            keys.extend(routes.map(|route| result_key(upload, route)));
        }
        let present = keys.iter().copied().zip(self.client.get(&keys)?);
        let present: FxHashMap<_, _> = present.filter_map(|(key, it)| Some((key, it?))).collect();

        let (mut entries, mut indices, mut sent) = (Vec::new(), FxHashMap::default(), 0);
        for upload in uploads {
            let keys = upload.routes.iter().map(|route| result_key(upload, route));
            let lacking: Vec<_> = keys.filter(|key| !present.contains_key(key)).collect();
            if !lacking.is_empty() {
                let result = self.describe(upload)?;
                let (value, blobs) = (format::encode(&result), result.files.iter().map(|it| it.1));
                let entry =
                    |key| CacheEntry { key, value: value.clone(), blobs: blobs.clone().collect() };
                entries.extend(lacking.into_iter().map(entry));
                sent += 1;
            }
            let of_host = self.add_questions(&upload.facts)?;
            for Route { index, questions, .. } in &upload.routes {
                let stored = || format::decode_index(present.get(index).map(Vec::as_slice));
                let questions =
                    Questions { of_inputs: questions.clone(), of_host: of_host.clone() };
                put_first(indices.entry(*index).or_insert_with(stored), questions);
            }
        }
        // Two machines may write an index at once. The loser's result is a miss until its next upload.
        for (key, index) in indices {
            let value = format::encode(&index);
            if present.get(&key) != Some(&value) {
                entries.push(CacheEntry { key, value, blobs: Vec::new() });
            }
        }
        self.client.put(&entries, self.blobs).map(|()| sent)
    }

    fn add_questions(&mut self, facts: &HostFacts) -> Result<Vec<Object>> {
        let mut add = |bytes: Vec<u8>| {
            let name = self.client.name(&bytes)?;
            self.blobs.insert(name, BlobSource::Bytes(bytes.into()));
            Ok(name)
        };
        facts.questions().map(|chunk| add(format::encode(&chunk))).collect()
    }

    fn describe(&mut self, upload: &Upload) -> Result<SharedResult> {
        let (outputs, streams) = (upload.outputs.clone(), upload.streams.to_vec());
        let (mut pending, mut seen) = ([&outputs[..], &streams].concat(), FxHashSet::default());
        let mut result = SharedResult { outputs, streams, ..SharedResult::default() };
        while let Some(Object { hash, kind, .. }) = pending.pop() {
            match kind {
                _ if !seen.insert((hash, kind)) => {}
                Kind::Tree | Kind::Symlink => {
                    let bytes = self.store.read(hash, kind)?;
                    if kind == Kind::Tree {
                        let tree = self.store.decode_tree(hash.scheme(), &bytes)?;
                        pending.extend(tree.entries.iter().map(|entry| entry.object()));
                    }
                    result.structure.push((kind, bytes));
                }
                Kind::File | Kind::Executable => {
                    let file = self.store.require(hash, kind)?;
                    if file.size > 0 {
                        let path = self.store.file(hash, kind)?;
                        let blob = self.client.name_file(file, &path)?;
                        self.blobs.insert(blob, BlobSource::File(path));
                        result.files.push((hash, blob));
                    }
                }
            }
        }
        Ok(result)
    }
}

/// Questions that are in use stay in an index, whoever else writes to it.
fn put_first(index: &mut Index, questions: Questions) {
    index.retain(|other| *other != questions);
    index.insert(0, questions);
    index.truncate(MAX_QUESTIONS);
}
