//! The messages of the protocol, and what both ends do with them.

mod names;

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use belljar_store::{Object, Store};
use fastcdc::v2020::StreamCDC;
use prost::Message;
use tonic::{Code, Status};

pub use bazel_remote_apis::build::bazel::remote::execution::v2 as re;
pub use bazel_remote_apis::build::bazel::semver;
pub use bazel_remote_apis::google::{bytestream, longrunning, protobuf, rpc};
pub use names::{digest, object, object_of, parse_resource, read_resource, uuid, write_resource};

/// What gRPC takes in one message, unless it is told otherwise.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// No system takes a longer target for a link.
pub const MAX_LINK_BYTES: u64 = 4096;
pub(crate) const MAX_CHUNK_BYTES: usize = 512 << 10;
/// The salt of an action starts with this if its result is an entry of a remote cache.
pub(crate) const CACHE_ENTRY_SALT: &[u8] = b"belljar cache entry 1\n";

/// Converts a status inside a message to a result. A missing status means success.
pub fn check(status: Option<rpc::Status>) -> Result<(), Status> {
    match status {
        None | Some(rpc::Status { code: 0, .. }) => Ok(()),
        Some(status) => {
            let details = status.encode_to_vec().into();
            Err(Status::with_details(Code::from_i32(status.code), status.message, details))
        }
    }
}

/// `google.rpc.RetryInfo` is a detail of a status.
#[derive(Message)]
pub struct RetryInfo {
    #[prost(message, optional, tag = "1")]
    pub retry_delay: Option<protobuf::Duration>,
}

/// Returns how long the server asks to be left alone, if it does.
pub(crate) fn retry_delay(status: &Status) -> Option<Duration> {
    let details = rpc::Status::decode(status.details()).ok()?.details;
    let info = details.iter().find(|any| any.type_url.ends_with("/google.rpc.RetryInfo"))?;
    let delay = RetryInfo::decode(&*info.value).ok()?.retry_delay?;
    Some(Duration::new(delay.seconds.try_into().ok()?, delay.nanos.try_into().ok()?))
}

/// A `Tree` message, with each `Directory` left in the bytes that its digest is of.
#[derive(Message)]
pub struct TreeMessage {
    #[prost(bytes = "vec", optional, tag = "1")]
    pub root: Option<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub children: Vec<Vec<u8>>,
}

/// Cuts where the content says, so that a change leaves the chunks around it as they were.
pub fn chunks(content: impl Read) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let most = MAX_CHUNK_BYTES;
    StreamCDC::new(content, most / 16, most / 4, most).map(|chunk| Ok(chunk?.data))
}

/// Reads stored blobs one after another. Only one is open at a time.
pub(crate) struct ConcatReader<'a> {
    store: &'a Store,
    current: Option<File>,
    rest: std::vec::IntoIter<Object>,
}

impl<'a> ConcatReader<'a> {
    pub fn new(store: &'a Store, blobs: Vec<Object>) -> Self {
        Self { store, current: None, rest: blobs.into_iter() }
    }
}

impl Read for ConcatReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.current.as_mut().map_or(Ok(0), |file| file.read(buffer))?;
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }
            let Some(next) = self.rest.next() else { return Ok(0) };
            let path = self.store.file(next.hash, next.kind).map_err(io::Error::other)?;
            self.current = Some(File::open(path)?);
        }
    }
}
