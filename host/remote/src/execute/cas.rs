//! The service `ContentAddressableStorage`.

use std::collections::VecDeque;
use std::io;

use belljar_store::{Kind, Scheme, Store};
use prost::Message;
use rustc_hash::FxHashSet;
use tonic::{Code, Request, Response, Status, Streaming};

use super::blobs::{decode, held, named, receive, required};
use super::{ExecutionService, MAX_BATCH_BYTES};
use crate::server::{ReplyStream, RpcResult, UsesStore, internal, rpc_status};
use crate::wire::re::content_addressable_storage_server::ContentAddressableStorage;
use crate::wire::{self, ConcatReader, re};

#[tonic::async_trait]
impl ContentAddressableStorage for ExecutionService {
    async fn find_missing_blobs(
        &self,
        request: Request<re::FindMissingBlobsRequest>,
    ) -> RpcResult<re::FindMissingBlobsResponse> {
        let request = request.into_inner();
        self.log_call("FindMissingBlobs", &request.instance_name);
        let missing = self.with_runner(|state| find_missing(state.store(), request.blob_digests));
        Ok(Response::new(re::FindMissingBlobsResponse { missing_blob_digests: missing.await? }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<re::BatchUpdateBlobsRequest>,
    ) -> RpcResult<re::BatchUpdateBlobsResponse> {
        let request = request.into_inner();
        self.log_call("BatchUpdateBlobs", &request.instance_name);
        self.with_runner(|state| Ok(Response::new(update(state.store(), request)))).await
    }

    async fn batch_read_blobs(
        &self,
        request: Request<re::BatchReadBlobsRequest>,
    ) -> RpcResult<re::BatchReadBlobsResponse> {
        let request = request.into_inner();
        self.log_call("BatchReadBlobs", &request.instance_name);
        self.with_runner(|state| read(state.store(), request.digests).map(Response::new)).await
    }

    type GetTreeStream = ReplyStream<re::GetTreeResponse>;

    async fn get_tree(
        &self,
        request: Request<re::GetTreeRequest>,
    ) -> RpcResult<Self::GetTreeStream> {
        let request = request.into_inner();
        self.log_call("GetTree", &request.instance_name);
        let state = self.state.clone();
        Ok(crate::server::replies(move |send| list_tree(state.get()?.store(), &request, send)))
    }

    async fn split_blob(
        &self,
        request: Request<re::SplitBlobRequest>,
    ) -> RpcResult<re::SplitBlobResponse> {
        let request = request.into_inner();
        self.log_call("SplitBlob", &request.instance_name);
        let chunks =
            self.with_runner(move |state| split(state.store(), request.blob_digest.as_ref()));
        let chunk_digests = chunks.await?;
        Ok(Response::new(re::SplitBlobResponse { chunk_digests, ..Default::default() }))
    }

    async fn splice_blob(
        &self,
        request: Request<re::SpliceBlobRequest>,
    ) -> RpcResult<re::SpliceBlobResponse> {
        let request = request.into_inner();
        self.log_call("SpliceBlob", &request.instance_name);
        self.with_runner(move |state| {
            splice(state.store(), &request)?;
            Ok(Response::new(re::SpliceBlobResponse { blob_digest: request.blob_digest }))
        })
        .await
    }

    type GetChunkMappingStream = ReplyStream<re::GetChunkMappingResponse>;

    async fn get_chunk_mapping(
        &self,
        _: Request<re::GetChunkMappingRequest>,
    ) -> RpcResult<Self::GetChunkMappingStream> {
        Err(Status::unimplemented("use SplitBlob"))
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<re::RegisterChunkMappingRequest>>,
    ) -> RpcResult<re::RegisterChunkMappingResponse> {
        Err(Status::unimplemented("use SpliceBlob"))
    }
}

fn find_missing(store: &Store, digests: Vec<re::Digest>) -> Result<Vec<re::Digest>, Status> {
    let mut missing = Vec::new();
    for digest in digests {
        if held(store, named(store, Some(&digest))?)?.is_none() {
            missing.push(digest);
        }
    }
    Ok(missing)
}

/// Blobs go in first, so a tree may be in one batch with its files.
fn update(store: &Store, batch: re::BatchUpdateBlobsRequest) -> re::BatchUpdateBlobsResponse {
    let claims = batch.requests.iter().map(|upload| named(store, upload.digest.as_ref()));
    let mut uploads: Vec<_> = claims.zip(batch.requests.iter().enumerate()).collect();
    uploads.sort_by_key(|(claimed, _)| claimed.as_ref().is_ok_and(|it| it.kind == Kind::Tree));
    let mut responses = vec![Default::default(); uploads.len()];
    for (claimed, (position, upload)) in uploads {
        let outcome = claimed.and_then(|claimed| receive(store, claimed, &mut &*upload.data));
        responses[position] = re::batch_update_blobs_response::Response {
            digest: upload.digest.clone(),
            status: Some(rpc_status(outcome.as_ref().err())),
        };
    }
    re::BatchUpdateBlobsResponse { responses }
}

fn read(store: &Store, digests: Vec<re::Digest>) -> Result<re::BatchReadBlobsResponse, Status> {
    let too_large = |code| {
        Status::new(code, format!("a batch holds {MAX_BATCH_BYTES} bytes; use ByteStream for more"))
    };
    let sizes = digests.iter().map(|digest| digest.size_bytes.unsigned_abs());
    if sizes.fold(0, u64::saturating_add) > MAX_BATCH_BYTES {
        return Err(too_large(Code::InvalidArgument));
    }
    // A git id may come without its size.
    let mut room = MAX_BATCH_BYTES;
    let mut content = |digest: &re::Digest| {
        let object = required(store, named(store, Some(digest))?)?;
        room = room.checked_sub(object.size).ok_or_else(|| too_large(Code::ResourceExhausted))?;
        store.read(object.hash, object.kind).map_err(internal)
    };
    let responses = digests.into_iter().map(|digest| {
        let content = content(&digest);
        re::batch_read_blobs_response::Response {
            digest: Some(digest),
            status: Some(rpc_status(content.as_ref().err())),
            data: content.unwrap_or_default(),
            ..Default::default()
        }
    });
    Ok(re::BatchReadBlobsResponse { responses: responses.collect() })
}

/// Lists a tree breadth first, so a page's token is the number of directories before it.
fn list_tree(
    store: &Store,
    request: &re::GetTreeRequest,
    send: &dyn Fn(re::GetTreeResponse) -> Result<(), Status>,
) -> Result<(), Status> {
    if store.scheme() == Scheme::Git {
        return Err(Status::unimplemented("git trees are read one by one, as blobs are"));
    }
    let skipped = match &*request.page_token {
        "" => 0,
        token => token.parse().map_err(|_| Status::invalid_argument("no page has this token"))?,
    };
    let page_size = usize::try_from(request.page_size).ok().filter(|size| *size > 0);
    let root = required(store, named(store, request.root_digest.as_ref())?)?;
    let (mut queue, mut seen) = (VecDeque::from([root]), FxHashSet::default());
    let (mut page, mut page_bytes, mut position) = (Vec::new(), 0, 0_usize);
    while let Some(object) = queue.pop_front() {
        let directory: re::Directory = decode(store, object, "directory")?;
        for child in &directory.directories {
            let child = named(store, child.digest.as_ref())?;
            if seen.insert(child) {
                queue.extend(held(store, child)?);
            }
        }
        if position >= skipped {
            let bytes = directory.encoded_len() as u64;
            let is_full = Some(page.len()) == page_size || page_bytes + bytes > MAX_BATCH_BYTES;
            if is_full && !page.is_empty() {
                let directories = std::mem::take(&mut page);
                send(re::GetTreeResponse { directories, next_page_token: position.to_string() })?;
                page_bytes = 0;
            }
            page.push(directory);
            page_bytes += bytes;
        }
        position += 1;
    }
    send(re::GetTreeResponse { directories: page, next_page_token: String::new() })
}

fn split(store: &Store, digest: Option<&re::Digest>) -> Result<Vec<re::Digest>, Status> {
    let object = required(store, named(store, digest)?)?;
    // Chunks are named by what is read, so damage would otherwise show only at the client.
    store.copy_to(object.hash, object.kind, &mut io::sink()).map_err(internal)?;
    let chunks = wire::chunks(ConcatReader::new(store, vec![object]));
    let stored = chunks.map(|chunk| Ok(wire::digest(store.put(Kind::File, &chunk?)?)));
    stored.collect::<anyhow::Result<_>>().map_err(internal)
}

fn splice(store: &Store, request: &re::SpliceBlobRequest) -> Result<(), Status> {
    let whole = named(store, request.blob_digest.as_ref())?;
    let chunks = request.chunk_digests.iter().map(|it| required(store, named(store, Some(it))?));
    receive(store, whole, &mut ConcatReader::new(store, chunks.collect::<Result<_, _>>()?))
}
