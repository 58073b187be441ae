//! What one request has to work with, and the answers that need no build.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use belljar_analysis::read_targets;
use belljar_base::path;
use belljar_driver::{retry_on_damage, with_evaluator_stack};
use belljar_remote::client::{RemoteClient, unless_missing};
use belljar_remote::serve::{
    self, DistdirEntry, ExportName, ExportRequest, ExportResult, ServeError, ServeErrorKind,
    WantedCheck,
};
use belljar_report::Log;
use belljar_repos::LocalSources;
use belljar_roots::{Root, RootBacking, TreeRoot, structure};
use belljar_store::{Hash, Kind, Object, Scheme, Store, SymlinkPolicy};
use serde_json::Value;

use super::ServeSettings;
use super::targets::TargetOrder;

pub struct ServeHost {
    pub settings: Arc<ServeSettings>,
    pub log: Arc<dyn Log>,
    pub store: Arc<Store>,
    /// There is none if the shared store is our own.
    endpoint: Option<RemoteClient>,
    library: LocalSources,
}

impl ServeHost {
    pub fn open(settings: Arc<ServeSettings>, log: Arc<dyn Log>) -> Result<Self> {
        let store = Arc::new(Store::open_as(&settings.build_root, settings.scheme)?);
        let connect =
            |address| RemoteClient::new(address, &settings.access, store.clone(), log.clone());
        let endpoint = settings.endpoint.as_ref().map(connect).transpose()?;
        let library = LocalSources::open(store.clone(), &settings.repositories, log.clone())?;
        Ok(Self { settings, log, store, endpoint, library })
    }

    /// Gets an object from the shared store into ours. Its size may be unknown.
    pub fn download(&self, object: Object) -> Result<Object, ServeError> {
        let download = || {
            self.endpoint.iter().try_for_each(|it| it.fetch(&[object]).map(drop))?;
            let found = self.store.find(object.hash, object.kind)?;
            found.with_context(|| format!("{object} has not been uploaded"))
        };
        download().map_err(|error| ServeErrorKind::CannotDownload.because(error))
    }

    /// Sees to it that the shared store has these, of which ours has what it lacks.
    pub fn upload(&self, objects: &[Object]) -> Result<(), ServeError> {
        let uploaded = match &self.endpoint {
            Some(endpoint) => endpoint.upload(objects),
            // Our own execution service opens the store anew after each collection.
            None => self.store.hand_over(objects),
        };
        uploaded.map_err(|error| ServeErrorKind::CannotUpload.because(error))
    }

    /// Gets what has this git id into our store: from a repository, or else the shared store.
    fn obtain(&self, hash: Hash, kind: Kind) -> Result<(), ServeError> {
        let mut found = self.store.find(hash, kind)?.is_some();
        if let Some(endpoint) =
            self.endpoint.as_ref().filter(|_| !found && self.store.scheme() == Scheme::Git)
        {
            found = unless_missing(endpoint.fetch(&[Object { hash, size: 0, kind }]))?.is_some();
        }
        if found { Ok(()) } else { Err(unknown(hash)) }
    }

    /// Returns the git repository that has a root, which as a last resort comes from the shared store.
    pub fn root(&self, tree: Hash) -> Result<&Path, ServeError> {
        if let Some(repository) = self.library.locate(tree)? {
            return Ok(repository);
        }
        self.obtain(tree, Kind::Tree)?;
        self.library.locate(tree)?.ok_or_else(|| unknown(tree))
    }

    /// Makes a tree of our store a root that outlasts `gc`.
    pub fn keep_root(&self, tree: Object) -> Result<(), ServeError> {
        self.root(self.store.convert(tree.hash, Kind::Tree, Scheme::Git)?.hash).map(drop)
    }

    fn tree_root(&self, tree: Hash) -> Result<TreeRoot, ServeError> {
        self.root(tree)?;
        Ok(TreeRoot::new(tree, tree.to_string(), self.store.clone(), None))
    }
}

impl serve::ServeBackend for ServeHost {
    fn commit_tree(&self, commit: Hash, subdir: &str) -> Result<Hash, ServeError> {
        self.library.commit_tree(commit, &inside(subdir)?)?.ok_or_else(|| unknown(commit))
    }

    fn archive_tree(
        &self,
        archive: Hash,
        subdir: &str,
        links: SymlinkPolicy,
    ) -> Result<Hash, ServeError> {
        if !self.library.has_unpacked(archive) {
            self.obtain(archive, Kind::File)?;
        }
        let subdir = inside(subdir)?;
        let tree = |links, reason: ServeErrorKind| {
            self.library
                .archive_tree(archive, &subdir, links)
                .map_err(|error| reason.because(error))
        };
        match links {
            SymlinkPolicy::Keep | SymlinkPolicy::Drop => tree(links, ServeErrorKind::CannotUnpack),
            _ => tree(SymlinkPolicy::Keep, ServeErrorKind::CannotUnpack)
                .and_then(|_| tree(links, ServeErrorKind::CannotResolve)),
        }
    }

    fn distdir_tree(&self, files: &[DistdirEntry]) -> Result<Hash, ServeError> {
        files.iter().try_for_each(|file| self.obtain(file.content, Kind::File))?;
        let entries =
            files.iter().map(|it| (Path::new(&it.name), it.content, Kind::of_file(it.executable)));
        Ok(self.library.distdir_tree(&entries.collect::<Vec<_>>())?)
    }

    fn tree_structure(&self, tree: Hash) -> Result<Hash, ServeError> {
        let structure = structure::of(&self.tree_root(tree)?, false, &self.store)?;
        self.root(structure).map(|_| structure)
    }

    fn check_root(&self, tree: Hash) -> Result<(), ServeError> {
        self.library.locate(tree)?.map(drop).ok_or_else(|| unknown(tree))
    }

    fn take_root(&self, tree: Object) -> Result<(), ServeError> {
        self.keep_root(self.download(tree)?)
    }

    fn share(&self, hash: Hash, kind: Kind) -> Result<Object, ServeError> {
        self.obtain(hash, kind)?;
        let copy = self.store.convert(hash, kind, self.store.scheme())?;
        self.upload(&[copy]).map(|()| copy)
    }

    fn share_text(&self, text: &str) -> Result<Object, ServeError> {
        let blob = self.store.put(Kind::File, text.as_bytes())?;
        self.upload(&[blob]).map(|()| blob)
    }

    fn definition(&self, target: &ExportName) -> Result<Value, ServeError> {
        let root = Root::new(RootBacking::Tree(self.tree_root(target.target_root)?), false);
        let read = || {
            let path = path::checked(&target.targets_file).map_err(anyhow::Error::msg)?;
            ensure!(!path.is_empty(), "the targets file has no name");
            let file = with_evaluator_stack(|| read_targets(&root, &path))??;
            let definition = file.root().get(&target.name)?;
            Ok(definition.with_context(|| format!("there is no target {target}"))?.to_json())
        };
        read().map_err(|error| ServeErrorKind::Unknown.because(error))
    }

    fn cached(&self, order: &ExportRequest) -> Result<Option<Object>, ServeError> {
        TargetOrder::read(self, order)?.cached()
    }

    fn build(
        &self,
        order: &ExportRequest,
        is_wanted: &WantedCheck,
    ) -> Result<ExportResult, ServeError> {
        let build = || match TargetOrder::read(self, order).and_then(|order| order.build(is_wanted))
        {
            Ok(value @ ExportResult::Value(_)) => Ok(value),
            failure => Err(failure),
        };
        retry_on_damage(&self.store, &*self.log, build).or_else(|failure| failure)
    }
}

fn unknown(hash: Hash) -> ServeError {
    ServeErrorKind::Unknown.because(anyhow!("{hash} is in none of the server's repositories"))
}

fn inside(subdir: &str) -> Result<PathBuf, ServeError> {
    path::checked(subdir)
        .map(PathBuf::from)
        .map_err(|flaw| ServeErrorKind::Invalid.because(anyhow!(flaw)))
}
