//! A serve endpoint together with the store that it shares with its clients.
//!
//! Invariant: nothing is asked of a server before it has been found to agree with us, and content
//! counts as fetched only once it has been hashed to the git id that it was asked for by.

use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow, ensure};
use belljar_report::Log;
use belljar_store::{Hash, Kind, Object, Scheme};

use super::ServeClient;
use crate::client::{self, Address, ConnectionSettings, unless_missing};

pub struct ServeEndpoint {
    client: ServeClient,
    shared: Arc<client::RemoteClient>,
    instance: String,
    agreement: OnceLock<Result<()>>,
}

impl ServeEndpoint {
    /// `shared` is the execution endpoint. Neither is contacted until it is needed.
    pub fn new(
        address: &Address,
        access: &ConnectionSettings,
        shared: Arc<client::RemoteClient>,
        log: Arc<dyn Log>,
    ) -> Result<Self> {
        let client = ServeClient::new(address, access, shared.store().scheme(), log)?;
        Ok(Self { client, shared, instance: access.instance.clone(), agreement: OnceLock::new() })
    }

    pub fn address(&self) -> &Address {
        self.client.address()
    }

    pub fn shared(&self) -> &client::RemoteClient {
        &self.shared
    }

    pub fn client(&self) -> Result<&ServeClient> {
        let check = || self.client.check_agreement(self.shared.address(), &self.instance);
        let agreement = self.agreement.get_or_init(check).as_ref();
        agreement.map(|()| &self.client).map_err(|error| anyhow!("{error:#}"))
    }

    /// Gets an object into the store by its git id. Returns false if the server lacks it.
    pub fn fetch(&self, hash: Hash, kind: Kind) -> Result<bool> {
        let client = self.client()?;
        let copy = if kind == Kind::Tree { client.tree(hash)? } else { client.content(hash)? };
        let Some(copy) = copy else { return Ok(false) };
        self.fetch_copy(hash, copy).map(|()| true)
    }

    /// Downloads the server's `copy` from the shared store, and checks that its git id is `hash`.
    pub fn fetch_copy(&self, hash: Hash, copy: Object) -> Result<()> {
        self.shared.fetch(&[copy])?;
        let found = self.shared.store().convert(copy.hash, copy.kind, Scheme::Git)?.hash;
        ensure!(found == hash, "the serve endpoint {} sent {found} for {hash}", self.address());
        Ok(())
    }

    /// Reads a blob from the shared store, unless it has more than `limit` bytes.
    pub fn read(&self, blob: Object, limit: u64) -> Result<Vec<u8>> {
        let check = |size| {
            let address = self.address();
            ensure!(size <= limit, "{address} sent {size} bytes, and the limit is {limit}");
            Ok(())
        };
        check(blob.size)?;
        self.shared.fetch(&[blob])?.iter().try_for_each(|fetched| check(fetched.size))?;
        self.shared.store().read(blob.hash, blob.kind)
    }

    /// Makes sure that the server has a root that the store can read.
    pub fn ensure_root(&self, tree: Hash) -> Result<()> {
        if self.client()?.has_root(tree)? {
            return Ok(());
        }
        let store = self.shared.store();
        self.send_root(store.convert(tree, Kind::Tree, store.scheme())?)
    }

    /// Has the server take a root that only the shared store has, and says whether it did.
    pub fn adopt_root(&self, tree: Hash) -> Result<bool> {
        let tree = Object { hash: tree, size: 0, kind: Kind::Tree };
        let is_shared = self.shared.store().scheme() == Scheme::Git && self.shared.has(tree)?;
        Ok(is_shared && unless_missing(self.send_root(tree))?.is_some())
    }

    /// Gives the server a tree, which is named in the shared store's scheme. Each part of it must
    /// be in one of the two stores.
    pub fn send_root(&self, tree: Object) -> Result<()> {
        self.shared.upload(&[tree])?;
        self.client()?.hand_over_root(tree)
    }
}
