//! Stands in for the outputs of cached results until something needs their content.
//!
//! Invariant: the store gets a tree only after all that is in it. Until then its bytes are here.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use belljar_remote::client::CacheClient;
use belljar_store::{Hash, Kind, Object, Store, Tree, TreeEntry};
use parking_lot::{Condvar, Mutex, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};

use super::format::SharedResult;

/// No system takes a longer target for a link.
const MAX_LINK_BYTES: usize = 4096;

pub struct DeferredObjects {
    store: Arc<Store>,
    /// This has, for the id of each file, the blob that the server has it as.
    files: RwLock<FxHashMap<Hash, Object>>,
    trees: RwLock<FxHashMap<Hash, Arc<[u8]>>>,
    /// Some thread is downloading each of these files.
    claimed: Mutex<FxHashSet<Object>>,
    released: Condvar,
}

enum Step {
    Visit(Object),
    /// This step comes after those for the tree's entries.
    Leave(Arc<[u8]>),
}

impl DeferredObjects {
    pub fn new(store: Arc<Store>) -> Self {
        let (files, trees, claimed, released) = Default::default();
        Self { store, files, trees, claimed, released }
    }

    pub fn is_empty(&self) -> bool {
        self.files.read().is_empty() && self.trees.read().is_empty()
    }

    pub(super) fn clear(&self) {
        self.files.write().clear();
        self.trees.write().clear();
    }

    pub(super) fn add(&self, result: &SharedResult) -> Result<()> {
        for (kind, bytes) in &result.structure {
            match kind {
                Kind::Tree => _ = self.add_tree(bytes),
                // The encoding of a directory may have a link's target in it.
                Kind::Symlink if bytes.len() <= MAX_LINK_BYTES => {
                    _ = self.store.put(*kind, bytes)?
                }
                _ => bail!("a result has an invalid link"),
            }
        }
        self.files.write().extend(result.files.iter().copied());
        Ok(())
    }

    /// Makes a tree of entries that may be deferred themselves.
    pub fn add_tree(&self, bytes: &[u8]) -> Object {
        let tree = self.store.scheme().object(Kind::Tree, bytes);
        self.trees.write().insert(tree.hash, bytes.into());
        tree
    }

    pub fn tree_bytes(&self, hash: Hash) -> Option<Arc<[u8]>> {
        self.trees.read().get(&hash).cloned()
    }

    pub fn file_size(&self, hash: Hash) -> Option<u64> {
        Some(self.files.read().get(&hash)?.size)
    }

    /// Brings those of the `objects` that are deferred into the store, with all that is in them.
    pub(super) fn fetch(&self, objects: &[Object], client: &CacheClient) -> Result<()> {
        let (mut files, mut trees, mut seen) = (Vec::new(), Vec::new(), FxHashSet::default());
        let mut steps = Vec::from_iter(objects.iter().copied().map(Step::Visit));
        let mut entries = Vec::new();
        while let Some(step) = steps.pop() {
            match step {
                Step::Leave(bytes) => trees.push(bytes),
                Step::Visit(object) if !seen.insert((object.hash, object.kind)) => {}
                Step::Visit(Object { hash, kind: Kind::Tree, .. }) => {
                    if let Some(bytes) = self.tree_bytes(hash)
                        && self.store.find(hash, Kind::Tree)?.is_none()
                    {
                        let tree = self.decode(hash, &bytes)?;
                        steps.push(Step::Leave(bytes));
                        steps.extend(tree.entries.iter().map(|it| Step::Visit(it.object())));
                        entries.push(tree.entries);
                    }
                }
                Step::Visit(file) => {
                    let blob = self.files.read().get(&file.hash).copied();
                    if let Some(blob) = blob
                        && self.store.find(file.hash, file.kind)?.is_none()
                    {
                        files.push((Object { size: blob.size, ..file }, blob));
                    }
                }
            }
        }
        self.download(files, client)?;
        // A server could leave out anything, and the store would take that for damage.
        let is_tree_here = |it: &TreeEntry| it.kind == Kind::Tree && self.is_tree(it.hash);
        let mut inner =
            entries.iter().flatten().filter(|it| !is_tree_here(it)).map(TreeEntry::object);
        inner.try_for_each(|object| self.require(object))?;
        trees.iter().try_for_each(|bytes| self.store.put(Kind::Tree, bytes).map(drop))
    }

    /// Fails unless an object is either stored or deferred.
    pub(super) fn require_known(&self, object: Object) -> Result<()> {
        let is_deferred = match object.kind {
            Kind::Tree => self.tree_bytes(object.hash).map(|bytes| bytes.len() as u64),
            Kind::File | Kind::Executable => self.file_size(object.hash),
            Kind::Symlink => None,
        } == Some(object.size);
        ensure!(is_deferred || self.store.has(object)?, "a result lacks {object}");
        Ok(())
    }

    fn is_tree(&self, hash: Hash) -> bool {
        self.trees.read().contains_key(&hash)
    }

    fn require(&self, Object { hash, kind, .. }: Object) -> Result<()> {
        ensure!(self.store.find(hash, kind)?.is_some(), "{hash} could not be downloaded");
        Ok(())
    }

    fn decode(&self, hash: Hash, bytes: &[u8]) -> Result<Tree> {
        let tree = self.store.decode_tree(hash.scheme(), bytes)?;
        tree.refuse_submodules(hash).map(|()| tree)
    }

    /// Downloads the files that no other thread is at, and then waits for the rest. So a hundred
    /// actions with one toolchain download it once.
    fn download(&self, files: Vec<(Object, Object)>, client: &CacheClient) -> Result<()> {
        let mut claimed = self.claimed.lock();
        let (own, others): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|(file, _)| claimed.insert(*file));
        drop(claimed);

        let mut by_blob = FxHashMap::<_, Vec<_>>::default();
        for (file, blob) in &own {
            by_blob.entry(*blob).or_default().push(*file);
        }
        let outcome = if own.is_empty() { Ok(()) } else { client.download(&by_blob) };

        let mut claimed = self.claimed.lock();
        for (file, _) in &own {
            claimed.remove(file);
        }
        self.released.notify_all();
        outcome?;
        self.released
            .wait_while(&mut claimed, |it| others.iter().any(|(file, _)| it.contains(file)));
        drop(claimed);
        others.into_iter().try_for_each(|(file, _)| self.require(file))
    }
}
