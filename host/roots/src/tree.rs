//! Reads a root that is a tree, in a git repository or in the store. Nothing is checked out.
//!
//! A root has git ids, whatever scheme the build uses.

use std::fs::File;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow, ensure};
use belljar_store::{GitObjects, Hash, Kind, Object, Store, Tree};

use crate::entry::{RootEntry, RootEntryKind};

/// A git repository is opened when it is first needed, and from then on also feeds the store.
pub struct GitRepository {
    path: PathBuf,
    objects: OnceLock<Result<Arc<GitObjects>>>,
    /// This shared lock on the directory keeps `repos gc` from removing the repository.
    _in_use: Option<File>,
}

impl GitRepository {
    pub fn new(path: PathBuf) -> Self {
        let directory = path.is_dir().then(|| File::open(&path).ok()).flatten();
        let _in_use = directory.filter(|directory| directory.try_lock_shared().is_ok());
        Self { path, objects: OnceLock::new(), _in_use }
    }
}

pub struct TreeRoot {
    hash: Hash,
    /// Messages put this label before a path.
    label: String,
    store: Arc<Store>,
    /// Without a repository, the tree is in the store.
    repository: Option<Arc<GitRepository>>,
}

impl TreeRoot {
    pub fn new(
        hash: Hash,
        label: String,
        store: Arc<Store>,
        repository: Option<Arc<GitRepository>>,
    ) -> Self {
        Self { hash, label, store, repository }
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    pub(super) fn name_of(&self, path: &str) -> String {
        format!("{}//{path}", self.label)
    }

    pub fn tree(&self, hash: Hash) -> Result<Tree> {
        match self.git()? {
            Some(git) => self.reporting(git, git.read_tree(hash)),
            None => self.store.read_tree(hash),
        }
    }

    pub(super) fn list(&self, hash: Hash) -> Result<Vec<RootEntry>> {
        let Tree { entries, submodules, .. } = self.tree(hash)?;
        let entries = entries.into_iter().map(|entry| {
            let kind = match entry.kind {
                Kind::File | Kind::Executable => RootEntryKind::File,
                Kind::Symlink => RootEntryKind::Symlink,
                Kind::Tree => RootEntryKind::Directory,
            };
            (entry.name, kind, Some((entry.hash, entry.kind)))
        });
        let submodules = submodules.into_iter().map(|name| (name, RootEntryKind::Submodule, None));
        let all = entries.chain(submodules).map(|(name, kind, content)| match name.into_string() {
            Ok(name) => RootEntry { name, kind, content },
            Err(raw) => RootEntry {
                name: raw.to_string_lossy().into_owned(),
                kind: RootEntryKind::Unnameable,
                content,
            },
        });
        Ok(all.collect())
    }

    /// Returns an object of this root under the id that the build's scheme gives it.
    pub(super) fn artifact(&self, hash: Hash, kind: Kind) -> Result<Object> {
        let scheme = self.store.scheme();
        if hash.scheme() == scheme {
            return self.object(hash, kind);
        }
        // From now on the store can read from the repository.
        self.git()?;
        self.store.convert(hash, kind, scheme)
    }

    fn object(&self, hash: Hash, kind: Kind) -> Result<Object> {
        match self.git()? {
            Some(git) => self.require(git, (hash, kind), GitObjects::find),
            None => self.store.require(hash, kind),
        }
    }

    /// Reads the blob at `path`, unless it has more than `limit` bytes.
    pub fn read(&self, hash: Hash, path: &str, limit: u64) -> Result<Vec<u8>> {
        let size = self.object(hash, Kind::File)?.size;
        ensure!(
            size <= limit,
            "{} has {size} bytes, which is more than the limit of {limit}",
            self.name_of(path)
        );
        match self.git()? {
            Some(git) => self.require(git, (hash, Kind::File), GitObjects::read),
            None => self.store.read(hash, Kind::File),
        }
    }

    fn require<T>(
        &self,
        git: &GitObjects,
        (hash, kind): (Hash, Kind),
        get: fn(&GitObjects, Hash, Kind) -> Result<Option<T>>,
    ) -> Result<T> {
        let found = get(git, hash, kind).and_then(|it| it.with_context(|| git.lacks(hash, kind)));
        self.reporting(git, found)
    }

    /// Tells the store of a failure to read, which may be damage that it can have repaired.
    fn reporting<T>(&self, git: &GitObjects, read: Result<T>) -> Result<T> {
        read.map_err(|error| self.store.report_unreadable(git.path(), error))
    }

    pub(super) fn git(&self) -> Result<Option<&GitObjects>> {
        let Some(repository) = &self.repository else { return Ok(None) };
        let open = || {
            let objects = Arc::new(GitObjects::open(&repository.path)?);
            self.store.add_repository(objects.clone());
            Ok(objects)
        };
        repository
            .objects
            .get_or_init(open)
            .as_deref()
            .map(Some)
            .map_err(|error| anyhow!("{error:#}"))
    }
}
