//! Exchanges content with the serve endpoint and the execution endpoint.
//!
//! An absent root is one that only the serve endpoint needs to have. If this machine has its
//! content, that is uploaded. Otherwise it is fetched only if the server cannot get it for itself.

use std::path::Path;

use anyhow::{Context, Result};
use belljar_remote::client::RemoteClient;
use belljar_remote::serve::{self, ArchiveFormat, ServeEndpoint, ServedTree};
use belljar_store::{GitObjects, Hash, Kind, Object, SymlinkPolicy};

use super::trees::{DistfileEntry, LocatedTree, collection_id};
use crate::Fetcher;
use crate::config::source::{Distfile, ExportedTree, GitCommit};

impl<'a> Fetcher<'a> {
    /// `service` gets each absent root, and is asked for content before any address is tried.
    pub fn with_serve(self, service: Option<&'a ServeEndpoint>) -> Self {
        Self { serve: service, ..self }
    }

    pub(super) fn absent_archive(
        &self,
        file: &Distfile,
        packing: ArchiveFormat,
        subdir: &Path,
        links: SymlinkPolicy,
    ) -> Result<Hash> {
        let inner = subdir.to_string_lossy();
        self.absent_root(
            self.store.find(file.content, Kind::File)?.is_some(),
            |server| server.archive_tree(file.content, packing, &inner, links),
            || self.archive(file, subdir, links),
        )
    }

    /// Returns the tree of a root that is named by something other than its tree. `ask` puts the
    /// question to the server, and `set_up` makes the root here, with no download if it `is_local`.
    fn absent_root(
        &self,
        is_local: bool,
        ask: impl FnOnce(&serve::ServeClient) -> Result<Option<ServedTree>>,
        set_up: impl FnOnce() -> Result<LocatedTree>,
    ) -> Result<Hash> {
        if let Some(service) = self.serve.filter(|_| !is_local)
            && let Some(served) = ask(service.client()?)?
        {
            return Ok(served.tree);
        }
        let root = set_up()?;
        self.ensure_root(&root).map(|()| root.tree)
    }

    pub(super) fn absent_commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<Hash> {
        self.absent_root(
            self.has_commit(commit, base)?,
            |server| server.commit_tree(commit.id, &commit.subdir.to_string_lossy(), false),
            || self.commit(commit, base),
        )
    }

    pub(super) fn absent_collection(&self, files: &[DistfileEntry<'_>]) -> Result<Hash> {
        let tree = collection_id(files)?;
        let Some(service) = self.serve else { return Ok(tree) };
        let distfile =
            |DistfileEntry { path, file, kind }: &DistfileEntry<'_>| serve::DistdirEntry {
                name: path.to_string_lossy().into_owned(),
                content: file.content,
                executable: *kind == Kind::Executable,
            };
        let (server, distfiles) = (service.client()?, Vec::from_iter(files.iter().map(distfile)));
        let is_served = server.has_root(tree)?
            || server.distdir_tree(&distfiles)?.is_some_and(|served| served.tree == tree);
        if !is_served {
            self.ensure_root(&self.collection(files)?)?;
        }
        Ok(tree)
    }

    pub(super) fn absent_tree(&self, tree: &ExportedTree<'_>) -> Result<Hash> {
        if let Some(service) = self.serve
            && !(service.client()?.has_root(tree.id)? || service.adopt_root(tree.id)?)
        {
            self.exported_tree(tree)?;
            self.ensure_root(&self.cached(tree.id)?)?;
        }
        Ok(tree.id)
    }

    /// Makes sure that the serve endpoint, if there is one, has this root.
    pub(super) fn ensure_root(&self, root: &LocatedTree) -> Result<()> {
        let Some(service) = self.serve else { return Ok(()) };
        service.shared().store().add_repository(GitObjects::open(&root.repository)?.into());
        service.ensure_root(root.tree).context("cannot hand its root over")
    }

    /// Gets an object from the serve endpoint into the store, and says whether it did. Here and
    /// below, an endpoint that fails adds the cause to `notes`.
    pub(super) fn fetch_from_serve(&self, hash: Hash, kind: Kind, notes: &mut Vec<String>) -> bool {
        self.try_serve(notes, |service| Ok(service.fetch(hash, kind)?.then_some(()))).is_some()
    }

    /// Gets the tree of a commit from the serve endpoint. Nothing but the server vouches for it.
    pub(super) fn fetch_commit_from_serve(
        &self,
        commit: Hash,
        notes: &mut Vec<String>,
    ) -> Option<Hash> {
        self.try_serve(notes, |service| {
            let Some(served) = service.client()?.commit_tree(commit, "", true)? else {
                return Ok(None);
            };
            let copy = served.copy.context("it cannot upload to its execution endpoint")?;
            service.fetch_copy(served.tree, copy)?;
            self.cache()?.copy_tree_from_store(served.tree, self.store)?;
            Ok(Some(served.tree))
        })
    }

    fn try_serve<T>(
        &self,
        notes: &mut Vec<String>,
        get: impl FnOnce(&ServeEndpoint) -> Result<Option<T>>,
    ) -> Option<T> {
        let service = self.serve?;
        let found = get(service).and_then(|found| found.context("it does not have it"));
        let address = service.address();
        found.map_err(|error| notes.push(format!("the serve endpoint {address}: {error:#}"))).ok()
    }

    /// What the store lacks is asked of `client` before any address or command is tried.
    pub fn with_endpoint(self, client: Option<&'a RemoteClient>) -> Self {
        Self { endpoint: client, ..self }
    }

    pub(super) fn fetch_from_endpoint(
        &self,
        hash: Hash,
        kind: Kind,
        notes: &mut Vec<String>,
    ) -> bool {
        let Some(endpoint) = self.endpoint else { return false };
        let fetched = endpoint.fetch(&[Object { hash, size: 0, kind }]);
        fetched.map_err(|error| notes.push(format!("{error:#}"))).is_ok()
    }

    pub(super) fn back_up(&self, hash: Hash, kind: Kind) -> Result<()> {
        let client = self.endpoint.context("there is no endpoint to back up to")?;
        if kind == Kind::Tree {
            for repository in crate::cached_objects(self.store.build_root())? {
                self.store.add_repository(repository);
            }
        }
        client.upload(&[Object { hash, size: 0, kind }])
    }
}
