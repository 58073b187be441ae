//! Keeps the entries that clients upload when they use this server as their remote cache.
//!
//! Invariant: an entry is taken only for an action whose salt marks it as one. So nothing that a
//! client uploads can answer in place of a result that was made in this server's sandbox.

use belljar_store::{Object, Record, Store, Table};
use prost::Message;
use tonic::Status;

use super::blobs::{decode, held, named};
use crate::server::internal;
use crate::wire::{CACHE_ENTRY_SALT, re};

/// Starts every key. Its number is the version of the record, whose data is an `ActionResult`.
const KEY_PREFIX: &[u8] = b"cache entry 1 ";

fn key(action: Object) -> Vec<u8> {
    [KEY_PREFIX, action.hash.as_bytes()].concat()
}

/// Returns an entry, if the store still has all of its blobs.
pub fn lookup(store: &Store, action: Object) -> Result<Option<re::ActionResult>, Status> {
    let record = store.lookup(Table::Actions, &key(action)).map_err(internal)?;
    Ok(record.and_then(|record| re::ActionResult::decode(&*record.data).ok()))
}

pub fn insert(store: &Store, action: Object, entry: &re::ActionResult) -> Result<(), Status> {
    let uploaded = |blob: Object| {
        let lacking = || Status::failed_precondition(format!("{blob} has to be uploaded first"));
        held(store, blob)?.ok_or_else(lacking)
    };
    let definition: re::Action = decode(store, uploaded(action)?, "action")?;
    if !definition.salt.starts_with(CACHE_ENTRY_SALT) {
        return Err(Status::permission_denied(
            "this service takes only the results of `belljar --remote-cache-upload`",
        ));
    }
    let digests = entry.output_files.iter().map(|file| &file.digest).chain([&entry.stdout_digest]);
    let objects = digests.map(|digest| uploaded(named(store, digest.as_ref())?));
    let record =
        Record { objects: objects.collect::<Result<_, _>>()?, data: entry.encode_to_vec() };
    store.insert(Table::Actions, [(&key(action)[..], &record)]).map_err(internal)
}
