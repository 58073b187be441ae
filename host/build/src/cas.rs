//! Finds content in the store, at the default endpoint of a remote build, or in a remote cache.
//!
//! Nothing is downloaded that is not asked for, so what only actions read stays remote.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use belljar_base::path;
use belljar_remote::client::{DeferredContent, DownloadOptions, RemoteClient};
use belljar_store::{Hash, Kind, Object, Store, Tree, TreeEntry};

use crate::install;
use crate::remote_cache::{DeferredObjects, RemoteCache};

#[derive(Clone)]
pub struct Cas {
    pub store: Arc<Store>,
    pub client: Option<Arc<RemoteClient>>,
    /// A build that has a `client` has no cache.
    pub(crate) cache: Option<Arc<RemoteCache>>,
}

impl Cas {
    pub fn new(store: Arc<Store>, client: Option<Arc<RemoteClient>>) -> Self {
        Self { store, client, cache: None }
    }

    /// Downloads these objects, with all that is in them, as far as the store lacks them and the
    /// endpoint has them.
    pub fn fetch(&self, objects: &[Object], how: DownloadOptions) -> Result<()> {
        self.fetch_deferred(|| objects.to_vec())?;
        self.client.as_ref().map_or(Ok(()), |client| client.fetch_with(objects, how).map(drop))
    }

    /// Downloads those of the `objects` that a remote cache has deferred.
    pub(crate) fn fetch_deferred(&self, objects: impl FnOnce() -> Vec<Object>) -> Result<()> {
        let cache = self.cache.as_ref().filter(|cache| cache.deferred().is_some());
        cache.map_or(Ok(()), |cache| cache.fetch(&objects()))
    }

    /// Uploads a stored object, if there is an endpoint.
    pub fn share(&self, object: Object) -> Result<()> {
        self.client.as_ref().map_or(Ok(()), |client| client.upload(&[object]))
    }

    pub fn read_tree(&self, tree: Object) -> Result<Tree> {
        match &self.client {
            Some(client) => client.read_tree(tree),
            None => match self.deferred().and_then(|it| it.tree_bytes(tree.hash)) {
                Some(bytes) => self.store.decode_tree(tree.hash.scheme(), &bytes),
                None => self.store.read_tree(tree.hash),
            },
        }
    }

    /// Reads a tree that is on this machine. One that was never downloaded is no sign of damage.
    pub fn peek_tree(&self, hash: Hash) -> Result<Option<Tree>> {
        let bytes = match self.deferred().and_then(|deferred| deferred.tree_bytes(hash)) {
            None => self.store.peek_tree(hash)?.map(Arc::from),
            bytes => bytes,
        };
        bytes.map(|bytes| self.store.decode_tree(hash.scheme(), &bytes)).transpose()
    }

    /// Returns the size of a file that is stored or deferred.
    pub(crate) fn file_size(&self, hash: Hash, kind: Kind) -> Result<Option<u64>> {
        let deferred = || self.deferred()?.size_of(hash, kind);
        Ok(self.store.find(hash, kind)?.map(|file| file.size).or_else(deferred))
    }

    pub fn put_tree(&self, entries: &[TreeEntry]) -> Result<Object> {
        if self.client.is_none() && self.deferred().is_none() {
            return self.store.put_tree(entries);
        }
        self.keep_tree(self.store.encode_tree(entries.iter().map(|it| (&*it.name, it.object())))?)
    }

    /// Keeps an encoded tree: in the store, unless what is in it may be elsewhere.
    pub(crate) fn keep_tree(&self, bytes: Vec<u8>) -> Result<Object> {
        match (&self.client, self.deferred()) {
            (Some(client), _) => Ok(client.keep_tree(bytes)),
            (None, Some(deferred)) => Ok(deferred.add_tree(&bytes)),
            (None, None) => self.store.put(Kind::Tree, &bytes),
        }
    }

    fn deferred(&self) -> Option<&DeferredObjects> {
        self.cache.as_ref()?.deferred()
    }

    /// Returns the object at `inner` inside a tree, if there is one. Its size may be unknown.
    pub fn descend(&self, mut object: Object, inner: &str) -> Result<Option<Object>> {
        for name in inner.split('/').filter(|name| !path::is_top(name)) {
            let tree = (object.kind == Kind::Tree).then(|| self.read_tree(object)).transpose()?;
            let Some(entry) = tree.as_ref().and_then(|tree| tree.get(name)) else {
                return Ok(None);
            };
            object = entry.object();
        }
        Ok(Some(object))
    }

    /// Writes a blob as it is, and a tree as a list of its entries that `install-cas` can take.
    pub fn print(&self, object: Object, out: &mut impl Write) -> Result<()> {
        if object.kind == Kind::Tree {
            return install::list(self.read_tree(object)?, out);
        }
        self.print_raw(object, out)
    }

    pub fn print_raw(&self, object: Object, out: &mut impl Write) -> Result<()> {
        if let Some(client) = self.client.as_ref().filter(|_| object.kind == Kind::Tree) {
            return Ok(out.write_all(&client.tree_bytes(object)?)?);
        }
        self.fetch(&[object], DownloadOptions::default())?;
        install::write_bytes(&self.store, object.hash, object.kind, out)
    }
}
