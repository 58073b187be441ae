//! The calls to a server's store, each within the size that the server takes.

use std::io::{Read, Seek};

use anyhow::{Context, Result, bail, ensure};
use belljar_base::parallel;
use belljar_store::{Kind, Object, Scheme};
use rustc_hash::{FxHashMap, FxHashSet};
use tempfile::SpooledTempFile;
use tonic::{Code, Status};

use super::{CallError, Channel, RemoteClient, with_timeout};
use crate::wire::bytestream::{self, byte_stream_client::ByteStreamClient};
use crate::wire::re::action_cache_client::ActionCacheClient;
use crate::wire::re::capabilities_client::CapabilitiesClient;
use crate::wire::re::content_addressable_storage_client::ContentAddressableStorageClient;
use crate::wire::re::digest_function::Value as DigestFunction;
use crate::wire::semver::SemVer;
use crate::wire::{self, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES, re};

const CALLS_AT_ONCE: usize = 16;
/// A digest, a status and their framing take less than this in a message.
const BYTES_PER_ENTRY: u64 = 128;
const STREAM_PIECE_BYTES: u64 = 1 << 20;
/// A server that states no limit on a batch may still have one. Buildbarn's is this.
const UNSTATED_MESSAGE_BYTES: usize = 2 << 20;
/// An answer may be larger than any request: an action can have any number of outputs.
pub const MAX_ANSWER_BYTES: usize = 256 << 20;

/// This is what one call transfers.
pub enum Transfer<'a> {
    Batch(&'a [Object]),
    Stream(Object),
}

pub struct ServerFeatures {
    /// The entries of one message may take this many bytes.
    batch_bytes: u64,
    /// The server runs actions, and is not only a cache.
    pub executes: bool,
    /// The server lets this client write to its action cache.
    pub takes_results: bool,
    pub scheme: Scheme,
    pub splits: bool,
    pub splices: bool,
    /// The server speaks version 2.0 of the protocol, and none after 2.1.
    pub is_old: bool,
}

impl ServerFeatures {
    pub fn fits_batch(&self, object: Object) -> bool {
        object.size.saturating_add(BYTES_PER_ENTRY) <= self.batch_bytes
    }

    /// Cuts a list into runs that each fit a message. What fits none stands alone.
    pub fn batches<'a>(&self, mut objects: &'a [Object]) -> impl Iterator<Item = &'a [Object]> {
        std::iter::from_fn(move || {
            let mut total = 0_u64;
            let fitting = objects.iter().take_while(|object| {
                total = total.saturating_add(object.size).saturating_add(BYTES_PER_ENTRY);
                total <= self.batch_bytes
            });
            let length = fitting.count().max(1);
            objects.split_off(..length)
        })
    }
}

impl RemoteClient {
    pub(super) fn features(&self) -> Result<&ServerFeatures> {
        if let Some(known) = self.features.get() {
            return Ok(known);
        }
        let request = re::GetCapabilitiesRequest { instance_name: self.instance.clone() };
        let service = if self.takes_any_scheme { "cache" } else { "execution service" };
        let stated =
            self.endpoint.call(&format!("reach the remote {service}"), async |channel| {
                with_timeout(CapabilitiesClient::new(channel).get_capabilities(request.clone()))
                    .await
            })?;
        let stated = stated.into_inner();
        let cache = stated.cache_capabilities.unwrap_or_default();
        let scheme = self.agree_on_scheme(&cache)?;
        // BuildBox keeps this much of a message for itself.
        let room = |message: usize| (message - (64 << 10)) as u64;
        let batch_bytes = match u64::try_from(cache.max_batch_total_size_bytes) {
            Ok(limit @ 1..) => limit.min(room(MAX_MESSAGE_BYTES)),
            _ => room(UNSTATED_MESSAGE_BYTES),
        };
        // Chunks are sent in batches.
        let takes_chunks = batch_bytes >= MAX_CHUNK_BYTES as u64 + BYTES_PER_ENTRY;
        // `just execute` can do both without saying so. If a server cannot, the blob goes whole.
        let is_git = scheme == Scheme::Git;
        let minor = |version: Option<SemVer>| version.filter(|it| it.major == 2).map(|it| it.minor);
        let versions = (minor(stated.low_api_version), minor(stated.high_api_version));
        Ok(self.features.get_or_init(|| ServerFeatures {
            batch_bytes,
            executes: stated.execution_capabilities.is_some_and(|it| it.exec_enabled),
            takes_results: cache
                .action_cache_update_capabilities
                .is_some_and(|it| it.update_enabled),
            scheme,
            splits: cache.split_blob_support || is_git,
            splices: (cache.splice_blob_support || is_git) && takes_chunks,
            is_old: matches!(versions, (Some(0), Some(0 | 1))),
        }))
    }

    fn agree_on_scheme(&self, cache: &re::CacheCapabilities) -> Result<Scheme> {
        let has = |function| cache.digest_functions().any(|stated| stated == function);
        let (address, sha256) = (self.address(), has(DigestFunction::Sha256));
        let sha1 = has(DigestFunction::Sha1) || has(DigestFunction::Gitsha1);
        match self.store.scheme() {
            _ if self.takes_any_scheme && sha1 && !sha256 => Ok(Scheme::Git),
            _ if self.takes_any_scheme => Ok(Scheme::Compatible),
            Scheme::Git if sha256 && !sha1 => {
                bail!("{address} names content by SHA-256 and not by git's ids; add --compatible")
            }
            Scheme::Compatible if sha1 && !sha256 => {
                bail!("{address} names content by git's ids and not by SHA-256; drop --compatible")
            }
            scheme => Ok(scheme),
        }
    }

    /// Shares objects out among calls, and makes several of those at a time, in any order. Only
    /// what is known to be small goes in a batch.
    pub(super) fn in_parallel<T: Send>(
        &self,
        objects: Vec<Object>,
        make: impl Fn(Transfer) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if objects.is_empty() {
            return Ok(Vec::new());
        }
        let features = self.features()?;
        let is_small = |object: &Object| object.size > 0 && features.fits_batch(*object);
        let (small, others): (Vec<_>, Vec<_>) = objects.into_iter().partition(is_small);
        parallel::try_map(CALLS_AT_ONCE, others.chunks(1).chain(features.batches(&small)), |part| {
            let bytes = part.iter().map(|object| object.size).sum();
            let _in_flight = self.endpoint.budget.as_ref().and_then(|it| it.reserve(bytes));
            make(match *part {
                [only] if !is_small(&only) => Transfer::Stream(only),
                _ => Transfer::Batch(part),
            })
        })
    }

    /// Returns those of `objects` that the server does not have.
    pub(super) fn find_missing(&self, objects: &[Object]) -> Result<Vec<Object>> {
        if objects.is_empty() {
            return Ok(Vec::new());
        }
        let per_call = (self.features()?.batch_bytes / BYTES_PER_ENTRY).max(1) as usize;
        let mut missing = FxHashSet::default();
        for objects in objects.chunks(per_call) {
            let answer = self.endpoint.call("ask for blobs", async |channel| {
                let request = re::FindMissingBlobsRequest {
                    instance_name: self.instance.clone(),
                    blob_digests: digests(objects),
                    ..Default::default()
                };
                with_timeout(storage(channel).find_missing_blobs(request)).await
            })?;
            missing.extend(answer.into_inner().missing_blob_digests.into_iter().map(|it| it.hash));
        }
        let is_missing = |object: &Object| missing.contains(&wire::digest(*object).hash);
        Ok(objects.iter().copied().filter(is_missing).collect())
    }

    pub(super) fn write_batch(&self, contents: Vec<(Object, Vec<u8>)>) -> Result<()> {
        let entry = |(object, data)| re::batch_update_blobs_request::Request {
            digest: Some(wire::digest(object)),
            data,
            ..Default::default()
        };
        let request = re::BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests: contents.into_iter().map(entry).collect(),
            ..Default::default()
        };
        Ok(self.endpoint.call("upload blobs", async |channel| {
            let answer = with_timeout(storage(channel).batch_update_blobs(request.clone())).await?;
            answer.into_inner().responses.into_iter().try_for_each(|it| wire::check(it.status))
        })?)
    }

    /// Downloads and verifies the content of each object, and passes it to `keep`.
    pub(super) fn read_batch(
        &self,
        objects: &[Object],
        keep: impl Fn(Object, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let found = self.read_available(objects)?;
        objects.iter().try_for_each(|object| {
            keep(*object, found.get(object).ok_or_else(|| self.missing_error(*object))?)
        })
    }

    /// Downloads and verifies the content of those objects that the server has.
    pub(super) fn read_available(&self, objects: &[Object]) -> Result<FxHashMap<Object, Vec<u8>>> {
        let found = self.endpoint.call("download blobs", async |channel| {
            let request = re::BatchReadBlobsRequest {
                instance_name: self.instance.clone(),
                digests: digests(objects),
                ..Default::default()
            };
            let answer = with_timeout(storage(channel).batch_read_blobs(request)).await?;
            let mut found = FxHashMap::default();
            for entry in answer.into_inner().responses {
                match wire::check(entry.status) {
                    Ok(()) => _ = found.insert(entry.digest.unwrap_or_default().hash, entry.data),
                    Err(status) if status.code() == Code::NotFound => {}
                    Err(status) => return Err(status),
                }
            }
            Ok(found)
        })?;
        let mut contents = FxHashMap::default();
        for object in objects {
            if let Some(bytes) = found.get(&wire::digest(*object).hash) {
                ensure!(object.hash.is_id_of(object.kind, bytes), self.wrong_bytes(*object));
                contents.insert(*object, bytes.clone());
            }
        }
        Ok(contents)
    }

    /// Uploads an object as a stream. Each attempt calls `open`, and starts from the beginning.
    pub(super) fn write_stream<R: Read + Send + 'static>(
        &self,
        object: Object,
        open: impl Fn() -> std::io::Result<R>,
    ) -> Result<()> {
        let answer = self.endpoint.call(&format!("upload {object}"), async |channel| {
            let content = open().map_err(|error| Status::data_loss(error.to_string()))?;
            let name = wire::write_resource(&self.instance, object);
            let note_progress = self.endpoint.progress_signal();
            let requests = tokio_stream::iter(
                pieces(name, object.size, content).inspect(move |_| note_progress()),
            );
            ByteStreamClient::new(channel).write(requests).await
        })?;
        let (address, taken) = (self.address(), answer.into_inner().committed_size);
        ensure!(taken == object.size.cast_signed(), "{address} took {taken} bytes of {object}");
        Ok(())
    }

    /// Downloads an object, and returns its content and size. The caller has to verify them.
    pub(super) fn read_stream(&self, object: Object, limit: u64) -> Result<(SpooledTempFile, u64)> {
        let directory = match self.spool.get() {
            Some(directory) => directory,
            None => {
                let new = self.store.scratch_directory()?;
                self.spool.get_or_init(|| new)
            }
        };
        let limit = if object.size > 0 { object.size.min(limit) } else { limit };
        let outcome = self.endpoint.call(&format!("download {object}"), async |channel| {
            let resource_name = wire::read_resource(&self.instance, object);
            let request = bytestream::ReadRequest { resource_name, ..Default::default() };
            let mut client =
                ByteStreamClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES);
            let mut stream = with_timeout(client.read(request)).await?.into_inner();
            let mut spool = tempfile::spooled_tempfile_in(STREAM_PIECE_BYTES as usize, directory);
            let (mut size, note_progress) = (0, self.endpoint.progress_signal());
            while let Some(piece) = with_timeout(stream.message()).await? {
                note_progress();
                size += piece.data.len() as u64;
                if size > limit {
                    return Err(Status::data_loss(format!("it has more than {limit} bytes")));
                }
                if let Err(error) = std::io::Write::write_all(&mut spool, &piece.data) {
                    return Ok(Err(error));
                }
            }
            Ok(spool.rewind().map(|()| (spool, size)))
        });
        let spooled = unless_not_found(outcome)?.ok_or_else(|| self.missing_error(object))?;
        spooled.with_context(|| format!("cannot write to {}", directory.display()))
    }

    /// Asks the server which chunks a blob is made of.
    pub(super) fn split(&self, blob: Object) -> Result<Vec<Object>> {
        let answer = self.endpoint.call(&format!("split {blob}"), async |channel| {
            let request = re::SplitBlobRequest {
                instance_name: self.instance.clone(),
                blob_digest: Some(wire::digest(blob)),
                ..Default::default()
            };
            with_timeout(storage(channel).split_blob(request)).await
        })?;
        let chunk = |digest| wire::object_of(self.store.scheme(), Kind::File, Some(digest));
        answer.get_ref().chunk_digests.iter().map(chunk).collect()
    }

    pub(super) fn splice(&self, blob: Object, chunks: &[Object]) -> Result<()> {
        self.endpoint.call(&format!("splice {blob}"), async |channel| {
            let request = re::SpliceBlobRequest {
                instance_name: self.instance.clone(),
                blob_digest: Some(wire::digest(blob)),
                chunk_digests: digests(chunks),
                ..Default::default()
            };
            with_timeout(storage(channel).splice_blob(request)).await
        })?;
        Ok(())
    }

    pub(super) fn wrong_bytes(&self, object: Object) -> String {
        format!("what {} sent for {object} has another id, and was not kept", self.address())
    }
}

pub fn unless_not_found<T>(outcome: Result<T, CallError>) -> Result<Option<T>, CallError> {
    match outcome {
        Err(error) if error.status.code() == Code::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub fn action_cache(channel: Channel) -> ActionCacheClient<Channel> {
    ActionCacheClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES)
}

fn storage(channel: Channel) -> ContentAddressableStorageClient<Channel> {
    ContentAddressableStorageClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES)
}

fn digests(objects: &[Object]) -> Vec<re::Digest> {
    objects.iter().copied().map(wire::digest).collect()
}

/// Cuts an upload into messages. If reading fails it ends unfinished, so the server keeps nothing.
fn pieces(
    resource_name: String,
    size: u64,
    mut content: impl Read,
) -> impl Iterator<Item = bytestream::WriteRequest> {
    (0..size.max(1)).step_by(STREAM_PIECE_BYTES as usize).map_while(move |offset| {
        let length = STREAM_PIECE_BYTES.min(size - offset);
        let mut data = vec![0; length as usize];
        content.read_exact(&mut data).ok()?;
        Some(bytestream::WriteRequest {
            resource_name: resource_name.clone(),
            write_offset: offset.cast_signed(),
            finish_write: offset + length == size,
            data,
        })
    })
}
