//! The client of a Remote Execution service. Every call blocks.
//!
//! Objects stay where they are until they are needed elsewhere. A tree that is made of what only
//! the server has cannot be in the store, so the client keeps its bytes in memory.

mod access;
mod action;
mod address;
mod cache;
mod calls;
mod claims;
mod download;
mod endpoint;
mod headers;
mod outcome;
mod presence;
mod silence;
mod trees;
mod upload;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use belljar_report::Log;
use belljar_store::{Hash, Object, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub use access::{ConnectionSettings, InvocationId, RequestHeader, RetryPolicy};
pub use action::{PreparedAction, RemoteActionSpec};
pub use address::Address;
pub use cache::{BlobSource, CacheClient, CacheEntry, CacheKey, DeferredContent};
use calls::ServerFeatures;
use claims::TransferClaims;
pub use download::DownloadOptions;
pub use endpoint::{CallError, Channel, Endpoint, with_timeout};
pub use outcome::RemoteResult;
use presence::PresenceCache;
pub use upload::InlineBlobs;

pub struct RemoteClient {
    endpoint: Endpoint,
    instance: String,
    store: Arc<Store>,
    features: OnceLock<ServerFeatures>,
    /// Unless this is set, a server must name objects as the store does.
    takes_any_scheme: bool,
    presence: PresenceCache,
    uploads: TransferClaims,
    trees: Mutex<FxHashMap<Hash, Arc<[u8]>>>,
    /// Once this is set, a cached result counts only if the server still has its outputs.
    verifies_cached_results: AtomicBool,
    /// Downloads wait in this directory until they are verified.
    spool: OnceLock<PathBuf>,
}

impl RemoteClient {
    /// The store's scheme decides which variant of the protocol is spoken.
    pub fn new(
        address: &Address,
        access: &ConnectionSettings,
        store: Arc<Store>,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        Ok(Self {
            endpoint: Endpoint::new(address, access, log)?,
            instance: access.instance.clone(),
            store,
            features: OnceLock::new(),
            takes_any_scheme: false,
            presence: PresenceCache::default(),
            uploads: TransferClaims::default(),
            trees: Mutex::default(),
            verifies_cached_results: AtomicBool::new(false),
            spool: OnceLock::new(),
        })
    }

    pub fn address(&self) -> &Address {
        self.endpoint.address()
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Says whether the server is known to have the object, with all that is in it.
    pub fn is_known(&self, object: Object) -> bool {
        self.presence.has(object)
    }

    /// Forgets what the server had, and from now on checks the outputs of cached results. This is
    /// the cure for a [`MissingObject`].
    pub fn verify_cached_results(&self) {
        self.verifies_cached_results.store(true, Ordering::Relaxed);
        self.presence.clear();
    }

    fn missing_error(&self, object: Object) -> anyhow::Error {
        MissingObject { object, address: self.address().clone() }.into()
    }
}

/// Neither side has an object that is needed. If an action made it, that must run again.
#[derive(Debug, thiserror::Error)]
#[error("{object} is neither in the store nor at {address}")]
pub struct MissingObject {
    pub object: Object,
    address: Address,
}

/// Turns a [`MissingObject`] error into `None`.
pub fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.is::<MissingObject>() => Ok(None),
        outcome => outcome.map(Some),
    }
}
