//! Objects as clients name them: finding, reading and receiving one.

use std::io::Read;

use belljar_store::{Kind, Object, Scheme, Store};
use prost::Message;
use tonic::Status;

use super::trees;
use crate::server::{internal, invalid};
use crate::wire::{self, re};

/// The limit on what has to be read whole: a directory, an action or a command.
const MAX_DECODED_BYTES: u64 = 64 << 20;

/// Returns the object that a digest names. Only git's ids tell a tree from a blob.
pub fn named(store: &Store, digest: Option<&re::Digest>) -> Result<Object, Status> {
    let digest = digest.ok_or_else(|| Status::invalid_argument("a digest is missing"))?;
    wire::object(store.scheme(), digest).map_err(invalid)
}

/// Finds the object and its size in the store. With git's ids, a size of 0 stands for any.
pub fn held(store: &Store, wanted: Object) -> Result<Option<Object>, Status> {
    let any_size = wanted.size == 0 && store.scheme() == Scheme::Git;
    let found = store.find(wanted.hash, wanted.kind).map_err(internal)?;
    Ok(found.filter(|found| any_size || found.size == wanted.size))
}

/// Finds an object that a client wants to read. Here a size of 0 always stands for any: a user may
/// give `install-cas` a bare hash.
pub fn required(store: &Store, wanted: Object) -> Result<Object, Status> {
    let found = store.find(wanted.hash, wanted.kind).map_err(internal)?;
    found
        .filter(|found| wanted.size == 0 || found.size == wanted.size)
        .ok_or_else(|| Status::not_found(format!("{wanted} is not in the store")))
}

/// Decodes a stored message. Errors call it `what`.
pub fn decode<T: Message + Default>(store: &Store, blob: Object, what: &str) -> Result<T, Status> {
    fits_in_memory(blob)?;
    let bytes = store.read(blob.hash, blob.kind).map_err(internal)?;
    T::decode(&*bytes)
        .map_err(|error| Status::invalid_argument(format!("{blob} is no {what}: {error}")))
}

pub fn fits_in_memory(object: Object) -> Result<(), Status> {
    if object.size <= MAX_DECODED_BYTES {
        return Ok(());
    }
    let limit = MAX_DECODED_BYTES >> 20;
    Err(Status::invalid_argument(format!(
        "{object} is larger than the {limit} MiB that a directory, action or command may have"
    )))
}

/// Stores what `from` has, if that is what the client says it is.
pub fn receive(store: &Store, claimed: Object, from: &mut impl Read) -> Result<(), Status> {
    let is_genuine = if claimed.kind == Kind::Tree {
        fits_in_memory(claimed)?;
        let mut bytes = Vec::new();
        from.take(claimed.size + 1).read_to_end(&mut bytes)?;
        let is_genuine = store.scheme().object(Kind::Tree, &bytes) == claimed;
        if is_genuine {
            trees::admit(store, claimed, &bytes)?;
        }
        is_genuine
    } else {
        store.put_verified(claimed, from).map_err(internal)?
    };
    let wrong = || format!("the content that was sent is not that of {claimed}");
    if is_genuine { Ok(()) } else { Err(Status::invalid_argument(wrong())) }
}
