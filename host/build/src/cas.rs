//! Finds content in the store or, in a remote build, at the default endpoint.
//!
//! Nothing is downloaded that is not asked for, so what only actions read stays remote.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use belljar_base::path;
use belljar_remote::client::{DownloadOptions, RemoteClient};
use belljar_store::{Kind, Object, Store, Tree, TreeEntry};

use crate::install;

#[derive(Clone)]
pub struct Cas {
    pub store: Arc<Store>,
    pub client: Option<Arc<RemoteClient>>,
}

impl Cas {
    /// Downloads these objects, with all that is in them, as far as the store lacks them and the
    /// endpoint has them.
    pub fn fetch(&self, objects: &[Object], how: DownloadOptions) -> Result<()> {
        self.client.as_ref().map_or(Ok(()), |client| client.fetch_with(objects, how).map(drop))
    }

    /// Uploads a stored object, if there is an endpoint.
    pub fn share(&self, object: Object) -> Result<()> {
        self.client.as_ref().map_or(Ok(()), |client| client.upload(&[object]))
    }

    pub fn read_tree(&self, tree: Object) -> Result<Tree> {
        match &self.client {
            Some(client) => client.read_tree(tree),
            None => self.store.read_tree(tree.hash),
        }
    }

    pub fn put_tree(&self, entries: &[TreeEntry]) -> Result<Object> {
        let Some(client) = &self.client else { return self.store.put_tree(entries) };
        let entries = entries.iter().map(|entry| (&*entry.name, entry.object()));
        Ok(client.keep_tree(self.store.encode_tree(entries)?))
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
