//! Gives one view of a root, whatever it is made of.

use std::sync::{Arc, OnceLock};

use belljar_base::key::KeyEncoder;
use belljar_base::path;
use belljar_graph::RepositoryId;
use belljar_report::Place;
use belljar_store::{Hash, Object};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::directory::DirectoryRoot;
use crate::entry::{RootEntry, RootEntryKind, RootError};
use crate::journal::{ReadJournal, ReadKind};
use crate::tree::TreeRoot;

pub struct Root {
    pub backing: RootBacking,
    /// If this is set, the root appears to hold only files and directories.
    pub ignores_special: bool,
    /// A directory is listed once, so an analysis sees one state of it.
    listings: Mutex<FxHashMap<String, Arc<[RootEntry]>>>,
    pub(super) journal: ReadJournal,
}

pub enum RootBacking {
    Directory(DirectoryRoot),
    Tree(TreeRoot),
    Derived(DerivedRoot),
    /// The root cannot be read, for the given reason. Its tree may be known all the same.
    Unavailable(String, Option<Hash>),
}

impl RootBacking {
    pub(super) fn absent(tree: Hash, owner: &str) -> Self {
        let reason =
            format!("the root {tree} of {owner:?} is absent, so only a serve endpoint can read it");
        Self::Unavailable(reason, Some(tree))
    }
}

/// A derived root has to be computed before it can be read.
pub struct DerivedRoot {
    pub derivation: RootDerivation,
    /// The root is derived from this repository.
    pub base: RepositoryId,
    /// The definition is as the configuration has it, in canonical JSON.
    pub definition: String,
    pub place: Place,
    /// Of an absent root, only the id of `tree` may be used.
    pub is_absent: bool,
    pub tree: OnceLock<TreeRoot>,
}

pub enum RootDerivation {
    /// The root holds the artifacts of an export target.
    Computed { module: String, target: String, configuration: String },
    /// The root is the base's workspace root, with every file made empty.
    TreeStructure,
}

enum RootView<'a> {
    Directory(&'a DirectoryRoot),
    Tree(&'a TreeRoot),
}

impl Root {
    pub fn new(backing: RootBacking, ignores_special: bool) -> Arc<Self> {
        Arc::new(Self {
            backing,
            ignores_special,
            listings: Mutex::default(),
            journal: ReadJournal::default(),
        })
    }

    pub fn directory(&self) -> Option<&DirectoryRoot> {
        if let RootBacking::Directory(directory) = &self.backing { Some(directory) } else { None }
    }

    pub fn derived(&self) -> Option<&DerivedRoot> {
        if let RootBacking::Derived(derived) = &self.backing { Some(derived) } else { None }
    }

    pub fn as_tree(&self) -> Option<&TreeRoot> {
        if let Ok(RootView::Tree(tree)) = self.view() { Some(tree) } else { None }
    }

    /// Returns whether only the serve endpoint can read this root.
    pub fn is_absent(&self) -> bool {
        matches!(
            self.backing,
            RootBacking::Unavailable(_, Some(_))
                | RootBacking::Derived(DerivedRoot { is_absent: true, .. })
        )
    }

    /// Returns the tree that fixes this root's content, if one does.
    pub fn fixed_tree(&self) -> Option<Hash> {
        match &self.backing {
            RootBacking::Unavailable(_, tree) => *tree,
            RootBacking::Derived(derived) => derived.tree.get().map(TreeRoot::hash),
            _ => self.as_tree().map(TreeRoot::hash),
        }
    }

    /// Returns what messages call a path of this root.
    pub fn name_of(&self, path: &str) -> String {
        match self.view() {
            Ok(RootView::Directory(directory)) => directory.name_of(path),
            Ok(RootView::Tree(tree)) => tree.name_of(path),
            Err(_) => path.to_owned(),
        }
    }

    /// Returns the entries of a directory, sorted bytewise by name.
    pub fn list(&self, directory: &str) -> Result<Arc<[RootEntry]>, RootError> {
        if let Some(known) = self.listings.lock().get(directory) {
            return Ok(known.clone());
        }
        let mut entries = match self.view()? {
            RootView::Directory(root) => {
                self.journal.record(ReadKind::Listing, directory, root.list(directory))?
            }
            RootView::Tree(root) if directory.is_empty() => root.list(root.hash())?,
            RootView::Tree(root) => {
                root.list(self.content_of(directory, RootEntryKind::Directory)?)?
            }
        };
        if self.ignores_special {
            entries.retain(|entry| {
                !matches!(
                    entry.kind,
                    RootEntryKind::Symlink | RootEntryKind::Submodule | RootEntryKind::Special
                )
            });
        }
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(self.listings.lock().entry(directory.to_owned()).or_insert(entries.into()).clone())
    }

    /// Returns what is at `path`, which is not the top, and its content if the root is a tree.
    pub fn entry(
        &self,
        path: &str,
    ) -> Result<(RootEntryKind, Option<(Hash, belljar_store::Kind)>), RootError> {
        let (directory, name) = path::split(path);
        let missing = || RootError::Missing(format!("{} does not exist", self.name_of(path)));
        let entries = self.list(directory).map_err(|error| match error {
            RootError::Missing(_) => missing(),
            unusable => unusable,
        })?;
        let entry = &entries[entries
            .binary_search_by(|entry| entry.name.as_str().cmp(name))
            .map_err(|_| missing())?];
        Ok((entry.kind, entry.content))
    }

    /// Reads a regular file of at most `limit` bytes.
    pub fn read(&self, path: &str, limit: u64) -> Result<Vec<u8>, RootError> {
        match self.view()? {
            RootView::Directory(root) => {
                self.journal.record(ReadKind::Content, path, root.read(path, limit))
            }
            RootView::Tree(root) => {
                Ok(root.read(self.content_of(path, RootEntryKind::File)?, path, limit)?)
            }
        }
    }

    pub fn link_target(&self, path: &str) -> Result<Vec<u8>, RootError> {
        match self.view()? {
            RootView::Directory(root) => {
                self.journal.record(ReadKind::LinkTarget, path, root.link_target(path))
            }
            RootView::Tree(root) => Ok(root.read(
                self.content_of(path, RootEntryKind::Symlink)?,
                path,
                path::MAX_BYTES as u64,
            )?),
        }
    }

    /// Returns the object with its size, in the store's scheme, for an entry's content.
    pub fn object(&self, (hash, kind): (Hash, belljar_store::Kind)) -> Result<Object, RootError> {
        let tree =
            self.as_tree().ok_or_else(|| RootError::Unusable("the root is not a tree".into()))?;
        Ok(tree.artifact(hash, kind)?)
    }

    /// Hashes where the root's content comes from, and how messages name it.
    pub(crate) fn fingerprint(&self) -> [u8; 32] {
        let key = KeyEncoder::new("root");
        let key = match &self.backing {
            RootBacking::Directory(directory) => {
                key.field("directory").field(directory.path().as_os_str().as_encoded_bytes())
            }
            RootBacking::Tree(_) | RootBacking::Derived(_) => key.field("tree"),
            RootBacking::Unavailable(reason, _) => key.field("unavailable").field(reason),
        };
        key.list(self.fixed_tree().map(|tree| tree.to_string()))
            .field(self.name_of(""))
            .number(self.ignores_special)
            .number(self.is_absent())
            .finish()
    }

    fn content_of(&self, path: &str, expected: RootEntryKind) -> Result<Hash, RootError> {
        match self.entry(path)? {
            (kind, Some((hash, _))) if kind == expected => Ok(hash),
            (kind, _) => {
                let cause = format!("{} is {}", self.name_of(path), kind.noun());
                // Nothing lies below a file, but something may well lie in a submodule.
                let is_missing =
                    expected == RootEntryKind::Directory && kind != RootEntryKind::Submodule;
                Err(if is_missing { RootError::Missing(cause) } else { RootError::Unusable(cause) })
            }
        }
    }

    fn view(&self) -> Result<RootView<'_>, RootError> {
        match &self.backing {
            RootBacking::Directory(directory) => Ok(RootView::Directory(directory)),
            RootBacking::Tree(tree) => Ok(RootView::Tree(tree)),
            RootBacking::Derived(DerivedRoot { is_absent: true, definition, .. }) => {
                Err(RootError::Unusable(format!(
                    "the root {definition} is absent, so only a serve endpoint can read it"
                )))
            }
            RootBacking::Derived(derived) => {
                derived.tree.get().map(RootView::Tree).ok_or_else(|| {
                    RootError::Unusable(format!(
                        "the root {} has not been computed",
                        derived.definition
                    ))
                })
            }
            RootBacking::Unavailable(reason, _) => Err(RootError::Unusable(reason.clone())),
        }
    }
}
