//! The service `ByteStream`, for blobs of any size. An upload that breaks off starts anew.

use std::io::{self, Cursor, Read, Write};
use std::time::Duration;

use belljar_store::{Object, Store};
use tonic::{Request, Response, Status, Streaming};

use super::ExecutionService;
use super::blobs::{held, receive, required};
use crate::runtime;
use crate::server::{ReplyStream, RpcResult, UsesStore, internal, invalid, replies};
use crate::wire;
use crate::wire::bytestream::byte_stream_server::ByteStream;
use crate::wire::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest,
    WriteResponse,
};

/// An upload takes a thread, so it may not stall for ever.
const NEXT_PART_WITHIN: Duration = Duration::from_secs(120);

#[tonic::async_trait]
impl ByteStream for ExecutionService {
    type ReadStream = ReplyStream<ReadResponse>;

    async fn read(&self, request: Request<ReadRequest>) -> RpcResult<Self::ReadStream> {
        let request = request.into_inner();
        self.log_call("Read", instance_of(&request.resource_name));
        let state = self.state.clone();
        Ok(replies(move |send| download(state.get()?.store(), &request, send)))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> RpcResult<WriteResponse> {
        let mut parts = request.into_inner();
        let first = parts.message().await?;
        let first = first.ok_or_else(|| Status::invalid_argument("the upload has no message"))?;
        self.log_call("Write", instance_of(&first.resource_name));
        self.with_runner(move |state| {
            let claimed = named(state.store(), &first.resource_name)?;
            let mut upload = UploadReader::new(parts);
            upload.accept(first)?;
            let received = receive(state.store(), claimed, &mut upload);
            upload.failure.map_or(received, Err)?;
            Ok(Response::new(WriteResponse { committed_size: claimed.size.cast_signed() }))
        })
        .await
    }

    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> RpcResult<QueryWriteStatusResponse> {
        let resource = request.into_inner().resource_name;
        self.log_call("QueryWriteStatus", instance_of(&resource));
        self.with_runner(move |state| {
            let found = held(state.store(), named(state.store(), &resource)?)?;
            let committed_size = found.map_or(0, |object| object.size.cast_signed());
            let complete = found.is_some();
            Ok(Response::new(QueryWriteStatusResponse { committed_size, complete }))
        })
        .await
    }
}

fn named(store: &Store, resource: &str) -> Result<Object, Status> {
    wire::parse_resource(store.scheme(), resource).map_err(invalid)
}

fn instance_of(resource: &str) -> &str {
    let ends = ["/uploads/", "/blobs/"].into_iter().filter_map(|word| resource.find(word));
    if resource.starts_with("uploads/") { "" } else { &resource[..ends.min().unwrap_or(0)] }
}

/// The whole blob is hashed, even for a part of it, and damage ends the stream with an error.
fn download(
    store: &Store,
    request: &ReadRequest,
    send: &dyn Fn(ReadResponse) -> Result<(), Status>,
) -> Result<(), Status> {
    let object = required(store, named(store, &request.resource_name)?)?;
    let skip = u64::try_from(request.read_offset).ok().filter(|offset| *offset <= object.size);
    let skip = skip.ok_or_else(|| Status::out_of_range(format!("{object} has no such offset")))?;
    let room = match u64::try_from(request.read_limit) {
        Ok(0) => u64::MAX,
        Ok(limit) => limit,
        Err(_) => return Err(Status::invalid_argument("the limit is negative")),
    };
    store.copy_to(object.hash, object.kind, &mut RangeWriter { skip, room, send }).map_err(internal)
}

/// Sends on what falls into a range of the bytes that are written to it.
struct RangeWriter<'a> {
    skip: u64,
    room: u64,
    send: &'a dyn Fn(ReadResponse) -> Result<(), Status>,
}

impl Write for RangeWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let start = self.skip.min(bytes.len() as u64);
        let length = self.room.min(bytes.len() as u64 - start);
        self.skip -= start;
        self.room -= length;
        if length > 0 {
            let data = bytes[start as usize..][..length as usize].to_vec();
            (self.send)(ReadResponse { data }).map_err(io::Error::other)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The messages of an upload, as bytes to be read on a thread that may block.
struct UploadReader {
    parts: Streaming<WriteRequest>,
    unread: Cursor<Vec<u8>>,
    received: u64,
    is_finished: bool,
    /// This is why the last `read` failed.
    failure: Option<Status>,
}

impl UploadReader {
    fn new(parts: Streaming<WriteRequest>) -> Self {
        Self { parts, unread: Cursor::default(), received: 0, is_finished: false, failure: None }
    }

    fn accept(&mut self, part: WriteRequest) -> Result<(), Status> {
        let (offset, expected) = (part.write_offset, self.received);
        if u64::try_from(offset) != Ok(expected) {
            let message = format!("a part starts at byte {offset}, where {expected} was expected");
            return Err(Status::invalid_argument(message));
        }
        self.received += part.data.len() as u64;
        self.is_finished = part.finish_write;
        self.unread = Cursor::new(part.data);
        Ok(())
    }

    fn await_part(&mut self) -> Result<(), Status> {
        let next = async { tokio::time::timeout(NEXT_PART_WITHIN, self.parts.message()).await };
        let next = runtime().block_on(next);
        let next = next.map_err(|_| Status::deadline_exceeded("the upload has stalled"))??;
        self.accept(next.ok_or_else(|| Status::invalid_argument("the upload was not finished"))?)
    }
}

impl Read for UploadReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.unread.read(buffer)?;
            if length > 0 || buffer.is_empty() || self.is_finished {
                return Ok(length);
            }
            if let Err(status) = self.await_part() {
                self.failure = Some(status);
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
    }
}
