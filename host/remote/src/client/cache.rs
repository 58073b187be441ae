//! Uses a server's ActionCache and CAS as a map from keys to values that refer to blobs.
//!
//! An entry is the result of an action that never runs: its salt holds the key, its standard output
//! is the value, and its output files are the blobs. So any server keeps them alive together, and no
//! entry can be taken for the result of another client's action.
//!
//! Blobs are named as the server names them, whichever ids the store has. Every method takes a
//! list, and its round trips do not grow with that.

use std::fs::File;
use std::io::{self, Cursor};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use belljar_report::Silent;
use belljar_store::{Hash, Kind, Object, Scheme, Store};
use futures_util::future::try_join_all;
use prost::Message;
use rustc_hash::FxHashMap;
use tonic::Code;

use super::calls::{ServerFeatures, Transfer, action_cache};
use super::claims::TransferClaims;
use super::headers::about_action;
use super::silence::SilenceBudget;
use super::{Address, Channel, ConnectionSettings, RemoteClient, RetryPolicy, unless_missing};
use crate::wire::{self, CACHE_ENTRY_SALT, re};

/// A value of up to this size is also sent in its entry, where most servers leave it.
const MAX_INLINE_BYTES: usize = 128 << 10;
/// An entry names at most this many blobs, so that it fits the smallest message of any server.
const MAX_NAMED_BLOBS: usize = 10_000;
/// A cache only saves time, so a second attempt is all that is worth waiting for.
const RETRY: RetryPolicy = RetryPolicy {
    attempts: Some(2),
    first_pause: Duration::from_millis(100),
    longest_pause: Duration::from_secs(1),
};

pub type CacheKey = [u8; 32];

pub struct CacheEntry {
    pub key: CacheKey,
    pub value: Vec<u8>,
    /// The server should drop the entry once it has lost one of these.
    pub blobs: Vec<Object>,
}

pub enum BlobSource {
    Bytes(Arc<[u8]>),
    File(PathBuf),
}

/// This is what the values of entries have said about objects that may be absent from the store.
pub trait DeferredContent {
    fn tree_bytes(&self, tree: Hash) -> Option<Arc<[u8]>>;

    /// Returns the server's name for a file.
    fn blob_of(&self, file: Hash) -> Option<Object>;
}

pub struct CacheClient {
    client: RemoteClient,
    downloads: TransferClaims,
    /// Many threads begin at once, and only one of them greets the server.
    greeting: OnceLock<Result<(), String>>,
}

impl CacheClient {
    /// All calls fail once the server has kept silent for `patience` in all.
    pub fn new(
        address: &Address,
        access: &ConnectionSettings,
        patience: Duration,
        store: Arc<Store>,
    ) -> Result<Self> {
        let access = ConnectionSettings { retry: RETRY, ..access.clone() };
        let mut client = RemoteClient::new(address, &access, store, Arc::new(Silent))?;
        client.endpoint.budget = Some(Arc::new(SilenceBudget::new(patience)));
        client.takes_any_scheme = true;
        Ok(Self { client, downloads: TransferClaims::default(), greeting: OnceLock::new() })
    }

    /// Returns the server's name for a blob.
    pub fn name(&self, content: &[u8]) -> Result<Object> {
        Ok(self.scheme()?.object(Kind::File, content))
    }

    /// Returns the server's name for a stored file, which is at `path`.
    pub fn name_file(&self, file: Object, path: &Path) -> Result<Object> {
        let (scheme, kind) = (self.scheme()?, Kind::File);
        if scheme == file.hash.scheme() {
            return Ok(Object { kind, ..file });
        }
        let hash =
            scheme.copy_and_hash_exact(kind, file.size, &mut File::open(path)?, &mut io::sink())?;
        Ok(Object { hash: hash.context("a stored file has changed")?, size: file.size, kind })
    }

    /// Returns the value of each key that has one.
    pub fn get(&self, keys: &[CacheKey]) -> Result<Vec<Option<Vec<u8>>>> {
        let scheme = self.scheme()?;
        let note_progress = self.client.endpoint.progress_signal();
        let ask = async |channel: Channel, key: &CacheKey| {
            let action = scheme.object(Kind::File, &action_for(scheme, key));
            let request = re::GetActionResultRequest {
                instance_name: self.client.instance.clone(),
                action_digest: Some(wire::digest(action)),
                inline_stdout: true,
                ..Default::default()
            };
            let answer =
                action_cache(channel).get_action_result(about_action(action, request)).await;
            note_progress();
            match answer {
                Err(status) if status.code() == Code::NotFound => Ok(None),
                answer => answer.map(|answer| Some(answer.into_inner())),
            }
        };
        let results = self.client.endpoint.call("look up a result", async |channel| {
            try_join_all(keys.iter().map(|key| ask(channel.clone(), key))).await
        })?;

        let (mut values, mut elsewhere) = (vec![None; keys.len()], Vec::new());
        for (value, result) in values.iter_mut().zip(results) {
            let Some(result) = result else { continue };
            let blob = wire::object_of(scheme, Kind::File, result.stdout_digest.as_ref())?;
            if blob.hash.is_id_of(Kind::File, &result.stdout_raw) {
                *value = Some(result.stdout_raw);
            } else {
                elsewhere.push((value, blob));
            }
        }
        let read = self.read(elsewhere.iter().map(|(_, blob)| *blob))?;
        for (value, blob) in elsewhere {
            *value = read.get(&blob).cloned();
        }
        Ok(values)
    }

    /// Writes entries, after those of the `blobs` that the server lacks.
    pub fn put(
        &self,
        entries: &[CacheEntry],
        mut blobs: FxHashMap<Object, BlobSource>,
    ) -> Result<()> {
        let scheme = self.scheme()?;
        let mut add = |bytes: &[u8]| {
            let name = scheme.object(Kind::File, bytes);
            blobs.insert(name, BlobSource::Bytes(bytes.into()));
            name
        };
        add(&command());
        let mut requests = Vec::new();
        for CacheEntry { key, value, blobs } in entries {
            let file = |(number, blob): (usize, &Object)| re::OutputFile {
                path: format!("{number:04}"),
                digest: Some(wire::digest(*blob)),
                ..Default::default()
            };
            let result = re::ActionResult {
                output_files: blobs.iter().take(MAX_NAMED_BLOBS).enumerate().map(file).collect(),
                stdout_digest: Some(wire::digest(add(value))),
                stdout_raw: if value.len() <= MAX_INLINE_BYTES { value.clone() } else { vec![] },
                ..Default::default()
            };
            let action = add(&action_for(scheme, key));
            let request = re::UpdateActionResultRequest {
                instance_name: self.client.instance.clone(),
                action_digest: Some(wire::digest(action)),
                action_result: Some(result),
                ..Default::default()
            };
            requests.push((action, request));
        }
        self.upload(&blobs)?;
        let note_progress = self.client.endpoint.progress_signal();
        let write =
            async |channel: Channel, (action, request): &(_, re::UpdateActionResultRequest)| {
                let request = about_action(*action, request.clone());
                let answer = action_cache(channel).update_action_result(request).await;
                note_progress();
                answer.map(drop)
            };
        self.client.endpoint.call("store a result", async |channel| {
            try_join_all(requests.iter().map(|request| write(channel.clone(), request))).await
        })?;
        Ok(())
    }

    /// Fails if the server says that it takes no entries from this client.
    pub fn require_writable(&self) -> Result<()> {
        let address = self.client.address();
        ensure!(self.features()?.takes_results, "{address} says that it takes no results");
        Ok(())
    }

    /// Returns the verified content of those of the `blobs` that the server has.
    pub fn read(
        &self,
        blobs: impl IntoIterator<Item = Object>,
    ) -> Result<FxHashMap<Object, Vec<u8>>> {
        let found = self.client.in_parallel(Vec::from_iter(blobs), |transfer| match transfer {
            Transfer::Batch(blobs) => self.client.read_available(blobs),
            Transfer::Stream(blob) => {
                let content = unless_missing(self.client.read_whole(blob))?;
                Ok(content.map(|content| (blob, content)).into_iter().collect())
            }
        })?;
        Ok(found.into_iter().flatten().collect())
    }

    /// Brings these objects into the store, with all that is in them. It fails if one is neither
    /// stored nor `deferred`, since the store would take a tree with a gap for damage.
    pub fn fetch(&self, objects: &[Object], deferred: &impl DeferredContent) -> Result<()> {
        let read_tree =
            |tree: &Object| deferred.tree_bytes(tree.hash).with_context(|| left_out(tree));
        let read_trees = |trees: &[Object]| trees.iter().map(read_tree).collect();
        self.client.fill_store(objects, read_trees, |files| self.download(files, deferred))
    }

    /// Downloads the blob of each file, and stores it if it has the file's id.
    fn download(&self, files: Vec<Object>, deferred: &impl DeferredContent) -> Result<()> {
        let Self { client, downloads, .. } = self;
        let is_stored =
            |file: Object| matches!(client.store.find(file.hash, file.kind), Ok(Some(_)));
        let claim = downloads.claim(files, is_stored);
        let mut by_blob = FxHashMap::<_, Vec<_>>::default();
        for file in &claim.objects {
            let blob = deferred.blob_of(file.hash).with_context(|| left_out(file))?;
            by_blob.entry(blob).or_default().push(Object { size: blob.size, ..*file });
        }
        let keep = |blob: Object, mut content: &mut dyn io::Read| {
            let (first, others) = (by_blob[&blob][0], &by_blob[&blob][1..]);
            ensure!(client.store.put_verified(first, &mut content)?, client.wrong_bytes(first));
            // The others differ only in their mode, so the store makes them from the first.
            for other in others {
                ensure!(client.store.has(*other)?, client.wrong_bytes(*other));
            }
            Ok(())
        };
        client.in_parallel(by_blob.keys().copied().collect(), |transfer| match transfer {
            Transfer::Batch(blobs) => client.read_batch(blobs, |blob, mut it| keep(blob, &mut it)),
            Transfer::Stream(blob) => keep(blob, &mut client.read_stream(blob, blob.size)?.0),
        })?;
        Ok(())
    }

    fn upload(&self, blobs: &FxHashMap<Object, BlobSource>) -> Result<()> {
        let client = &self.client;
        let names = Vec::from_iter(blobs.keys().copied().filter(|name| name.size > 0));
        let content = |name: &Object| match &blobs[name] {
            BlobSource::Bytes(bytes) => Ok((*name, bytes.to_vec())),
            BlobSource::File(path) => std::fs::read(path).map(|bytes| (*name, bytes)),
        };
        client.in_parallel(client.find_missing(&names)?, |transfer| match transfer {
            Transfer::Batch(names) => {
                client.write_batch(names.iter().map(content).collect::<Result<_, _>>()?)
            }
            Transfer::Stream(name) => match &blobs[&name] {
                BlobSource::Bytes(bytes) => {
                    client.write_stream(name, || Ok(Cursor::new(bytes.clone())))
                }
                BlobSource::File(path) => client.write_stream(name, || File::open(path)),
            },
        })?;
        Ok(())
    }

    fn features(&self) -> Result<&ServerFeatures> {
        let greet = || self.client.features().map(drop).map_err(|error| format!("{error:#}"));
        self.greeting.get_or_init(greet).clone().map_err(|error| anyhow!(error))?;
        self.client.features()
    }

    fn scheme(&self) -> Result<Scheme> {
        Ok(self.features()?.scheme)
    }
}

fn left_out(object: &Object) -> String {
    format!("{} could not be downloaded", object.hash)
}

/// The command fails, so no server that runs it caches anything in an entry's place.
fn command() -> Vec<u8> {
    re::Command { arguments: vec!["false".into()], ..Default::default() }.encode_to_vec()
}

fn action_for(scheme: Scheme, key: &CacheKey) -> Vec<u8> {
    let action = re::Action {
        command_digest: Some(wire::digest(scheme.object(Kind::File, &command()))),
        input_root_digest: Some(wire::digest(scheme.object(Kind::Tree, b""))),
        salt: [CACHE_ENTRY_SALT, key].concat(),
        ..Default::default()
    };
    action.encode_to_vec()
}
