//! One view of a root, whatever it is made of.

use std::sync::{Arc, Mutex, OnceLock};

use belljar_report::Place;
use belljar_store::{Hash, Object};
use rustc_hash::FxHashMap;

use super::RepositoryId;
use super::directory::Directory;
use super::journal::{Journal, Question};
use super::tree::TreeRoot;
use belljar_base::path;

pub struct Root {
    pub backing: Backing,
    /// Pretend that there are only files and directories.
    pub ignores_special: bool,
    /// A directory is listed once, so an analysis sees one state of it.
    listings: Mutex<FxHashMap<String, Arc<[Entry]>>>,
    pub(super) journal: Journal,
}

pub enum Backing {
    Directory(Directory),
    Tree(TreeRoot),
    Derived(Derived),
    /// Why it cannot be read, and its tree if that is known all the same.
    Unavailable(String, Option<Hash>),
}

impl Backing {
    pub(super) fn absent(tree: Hash, owner: &str) -> Self {
        let reason =
            format!("the root {tree} of {owner:?} is absent, so only a serve endpoint can read it");
        Self::Unavailable(reason, Some(tree))
    }
}

/// A root that has to be computed before it can be read.
pub struct Derived {
    pub derivation: Derivation,
    /// The repository that it is derived from.
    pub base: RepositoryId,
    /// As the configuration has it, in canonical JSON.
    pub definition: String,
    pub place: Place,
    /// If so, only the id of `tree` may be used.
    pub is_absent: bool,
    pub tree: OnceLock<TreeRoot>,
}

pub enum Derivation {
    /// The artifacts of an export target.
    Computed { module: String, target: String, configuration: String },
    /// The base's workspace root, with every file made empty.
    TreeStructure,
}

#[derive(Debug)]
pub struct Entry {
    pub name: String,
    pub kind: EntryKind,
    /// In a root that is a tree.
    pub content: Option<(Hash, belljar_store::Kind)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    File,
    Symlink,
    Directory,
    Submodule,
    /// A device, socket or pipe.
    Special,
    /// Its name is not UTF-8, so no description can spell it.
    Unnameable,
}

impl EntryKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::File => "a file",
            Self::Symlink => "a symbolic link",
            Self::Directory => "a directory",
            Self::Submodule => "a git submodule, whose content is not in the tree",
            Self::Special => "a device, socket or pipe",
            Self::Unnameable => "a name that is not valid UTF-8",
        }
    }
}

/// Each text is a whole cause.
#[derive(Debug)]
pub enum RootError {
    Missing(String),
    Unusable(String),
}

impl From<anyhow::Error> for RootError {
    fn from(error: anyhow::Error) -> Self {
        Self::Unusable(format!("{error:#}"))
    }
}

impl RootError {
    pub fn into_cause(self) -> String {
        let (Self::Missing(cause) | Self::Unusable(cause)) = self;
        cause
    }
}

enum View<'a> {
    Directory(&'a Directory),
    Tree(&'a TreeRoot),
}

impl Root {
    pub fn new(backing: Backing, ignores_special: bool) -> Arc<Self> {
        Arc::new(Self {
            backing,
            ignores_special,
            listings: Mutex::default(),
            journal: Journal::default(),
        })
    }

    pub fn directory(&self) -> Option<&Directory> {
        if let Backing::Directory(directory) = &self.backing { Some(directory) } else { None }
    }

    pub fn derived(&self) -> Option<&Derived> {
        if let Backing::Derived(derived) = &self.backing { Some(derived) } else { None }
    }

    pub fn as_tree(&self) -> Option<&TreeRoot> {
        if let Ok(View::Tree(tree)) = self.view() { Some(tree) } else { None }
    }

    /// Whether only the serve endpoint can read it.
    pub fn is_absent(&self) -> bool {
        matches!(
            self.backing,
            Backing::Unavailable(_, Some(_)) | Backing::Derived(Derived { is_absent: true, .. })
        )
    }

    /// The tree that fixes this root's content, if one does.
    pub fn fixed_tree(&self) -> Option<Hash> {
        match &self.backing {
            Backing::Unavailable(_, tree) => *tree,
            Backing::Derived(derived) => derived.tree.get().map(TreeRoot::hash),
            _ => self.as_tree().map(TreeRoot::hash),
        }
    }

    /// What messages call a path of this root.
    pub fn name_of(&self, path: &str) -> String {
        match self.view() {
            Ok(View::Directory(directory)) => directory.name_of(path),
            Ok(View::Tree(tree)) => tree.name_of(path),
            Err(_) => path.to_owned(),
        }
    }

    /// The entries of a directory, sorted bytewise by name.
    pub fn list(&self, directory: &str) -> Result<Arc<[Entry]>, RootError> {
        let listings = || self.listings.lock().expect("no panic holds this lock");
        if let Some(known) = listings().get(directory) {
            return Ok(known.clone());
        }
        let mut entries = match self.view()? {
            View::Directory(root) => {
                self.journal.note(Question::Listing, directory, root.list(directory))?
            }
            View::Tree(root) if directory.is_empty() => root.list(root.hash())?,
            View::Tree(root) => root.list(self.content_of(directory, EntryKind::Directory)?)?,
        };
        if self.ignores_special {
            entries.retain(|entry| {
                !matches!(
                    entry.kind,
                    EntryKind::Symlink | EntryKind::Submodule | EntryKind::Special
                )
            });
        }
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(listings().entry(directory.to_owned()).or_insert(entries.into()).clone())
    }

    /// What is at `path`, which is not the top, and its content if the root is a tree.
    pub fn entry(
        &self,
        path: &str,
    ) -> Result<(EntryKind, Option<(Hash, belljar_store::Kind)>), RootError> {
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

    /// A regular file of at most `limit` bytes.
    pub fn read(&self, path: &str, limit: u64) -> Result<Vec<u8>, RootError> {
        match self.view()? {
            View::Directory(root) => {
                self.journal.note(Question::Content, path, root.read(path, limit))
            }
            View::Tree(root) => {
                Ok(root.read(self.content_of(path, EntryKind::File)?, path, limit)?)
            }
        }
    }

    pub fn link_target(&self, path: &str) -> Result<Vec<u8>, RootError> {
        match self.view()? {
            View::Directory(root) => {
                self.journal.note(Question::LinkTarget, path, root.link_target(path))
            }
            View::Tree(root) => Ok(root.read(
                self.content_of(path, EntryKind::Symlink)?,
                path,
                path::MAX_BYTES as u64,
            )?),
        }
    }

    /// The object with its size, in the store's scheme, for an entry's content.
    pub fn object(&self, (hash, kind): (Hash, belljar_store::Kind)) -> Result<Object, RootError> {
        let tree =
            self.as_tree().ok_or_else(|| RootError::Unusable("the root is not a tree".into()))?;
        Ok(tree.artifact(hash, kind)?)
    }

    fn content_of(&self, path: &str, expected: EntryKind) -> Result<Hash, RootError> {
        match self.entry(path)? {
            (kind, Some((hash, _))) if kind == expected => Ok(hash),
            (kind, _) => {
                let cause = format!("{} is {}", self.name_of(path), kind.noun());
                // Nothing lies below a file, but something may well lie in a submodule.
                let is_missing = expected == EntryKind::Directory && kind != EntryKind::Submodule;
                Err(if is_missing { RootError::Missing(cause) } else { RootError::Unusable(cause) })
            }
        }
    }

    fn view(&self) -> Result<View<'_>, RootError> {
        match &self.backing {
            Backing::Directory(directory) => Ok(View::Directory(directory)),
            Backing::Tree(tree) => Ok(View::Tree(tree)),
            Backing::Derived(Derived { is_absent: true, definition, .. }) => {
                Err(RootError::Unusable(format!(
                    "the root {definition} is absent, so only a serve endpoint can read it"
                )))
            }
            Backing::Derived(derived) => derived.tree.get().map(View::Tree).ok_or_else(|| {
                RootError::Unusable(format!(
                    "the root {} has not been computed",
                    derived.definition
                ))
            }),
            Backing::Unavailable(reason, _) => Err(RootError::Unusable(reason.clone())),
        }
    }
}
