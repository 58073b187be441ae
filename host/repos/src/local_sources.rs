//! The sources that a serve endpoint has: in its own cache and store, and in the git
//! repositories that it was given. Nothing here goes to the network.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use belljar_report::Log;
use belljar_store::{GitObjects, Hash, Kind, Store, SymlinkPolicy};

use crate::cache::RepositoryCache;
use crate::config::source::Distfile;
use crate::fetcher::commit::commit_key;
use crate::fetcher::trees::{DistfileEntry, archive_key, subtree};
use crate::{FetchSettings, Fetcher};

pub struct LocalSources {
    store: Arc<Store>,
    /// The repositories are searched in this order.
    repositories: Vec<Arc<GitObjects>>,
    cache: RepositoryCache,
    log: Arc<dyn Log>,
}

impl LocalSources {
    /// Also makes `store` find the objects of all these repositories.
    pub fn open(store: Arc<Store>, repositories: &[PathBuf], log: Arc<dyn Log>) -> Result<Self> {
        let cache = RepositoryCache::open(store.build_root())?;
        let repositories = repositories.iter().map(|path| GitObjects::open(path).map(Arc::new));
        let repositories = repositories.collect::<Result<Vec<_>>>()?;
        let cached = crate::cached_objects(store.build_root())?;
        for objects in cached.iter().chain(&repositories) {
            store.add_repository(objects.clone());
        }
        Ok(Self { store, repositories, cache, log })
    }

    /// Returns a git repository that has the tree. One from the store is copied to the cache.
    pub fn locate(&self, tree: Hash) -> Result<Option<&Path>> {
        if !self.cache.has_tree(tree) {
            for repository in &self.repositories {
                if repository.find(tree, Kind::Tree)?.is_some() {
                    return Ok(Some(repository.path()));
                }
            }
            if self.store.find(tree, Kind::Tree)?.is_none() {
                return Ok(None);
            }
            self.cache.copy_tree_from_store(tree, &self.store)?;
        }
        Ok(Some(&self.cache.young.path))
    }

    /// Returns the tree at `subdir` in a commit. Here and below, `subdir` must be normalised.
    pub fn commit_tree(&self, commit: Hash, subdir: &Path) -> Result<Option<Hash>> {
        if let Some(tree) = self.cache.lookup(&commit_key(commit)) {
            return subtree(&self.cache.young.objects, tree, subdir).map(Some);
        }
        for repository in &self.repositories {
            let found = repository.tree_of_commit(commit);
            if let Some(tree) = found.with_context(|| repository.path().display().to_string())? {
                return subtree(repository, tree, subdir).map(Some);
            }
        }
        Ok(None)
    }

    /// Says whether [`archive_tree`](Self::archive_tree) can do without the archive itself.
    pub fn has_unpacked(&self, archive: Hash) -> bool {
        self.cache.lookup(&archive_key(archive)).is_some()
    }

    /// Returns the tree at `subdir` in an archive, which must be stored or unpacked already.
    pub fn archive_tree(&self, archive: Hash, subdir: &Path, links: SymlinkPolicy) -> Result<Hash> {
        let file = local_distfile(archive, archive.to_string().as_ref());
        Ok(self.with_fetcher(|fetcher| fetcher.archive(&file, subdir, links))?.tree)
    }

    /// Returns the tree of these blobs, which must be in the store.
    pub fn distdir_tree(&self, files: &[(&Path, Hash, Kind)]) -> Result<Hash> {
        let distfiles: Vec<_> =
            files.iter().map(|(path, hash, _)| local_distfile(*hash, path)).collect();
        let placed = files.iter().zip(&distfiles);
        let placed: Vec<_> =
            placed.map(|(&(path, _, kind), file)| DistfileEntry { path, file, kind }).collect();
        Ok(self.with_fetcher(|fetcher| fetcher.collection(&placed))?.tree)
    }

    fn with_fetcher<T>(&self, work: impl FnOnce(&Fetcher<'_>) -> T) -> T {
        work(&Fetcher::new(&self.store, &FetchSettings::default(), &*self.log))
    }
}

/// Describes a file that has no address.
fn local_distfile(content: Hash, name: &Path) -> Distfile {
    let (url, mirrors, checksums) = Default::default();
    Distfile { content, url, mirrors, name: name.to_owned(), checksums }
}
