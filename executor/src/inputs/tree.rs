//! Input trees in memory, and how two of them differ.
//!
//! Comparisons skip equal subtrees by id, so they cost as much as the trees differ.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::hash::Hash;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use belljar_base::fs::MAX_TREE_DEPTH;
use parking_lot::Mutex;
use rustix::fs::FileType;

use crate::action::is_name;
use crate::error::{ExecutorError, PathContext};
use crate::objects::{ObjectStore, StoredKind};

pub struct InputTree<Id> {
    /// This is `None` for a tree that is not in the store.
    pub(super) id: Option<Id>,
    /// The entries are sorted by name.
    entries: Vec<(OsString, StageNode<Id>)>,
    /// The number of entries at all levels.
    size: usize,
    has_links: bool,
}

#[derive(Clone)]
pub enum StageNode<Id> {
    File {
        id: Id,
        executable: bool,
    },
    Link(Id),
    Directory(Arc<InputTree<Id>>),
    /// A whiteout hides the entry of the same name in the overlay's lower layer.
    Whiteout,
}

/// An entry that two trees do not share: its name, its old node and its new one.
pub type EntryChange<'a, Id> = (&'a OsStr, Option<&'a StageNode<Id>>, Option<&'a StageNode<Id>>);

/// From this many entries on, a tree is worth sharing between workers, builds and threads.
pub const LARGE: usize = 500;

impl<Id: Clone + Eq> InputTree<Id> {
    pub fn empty() -> Self {
        Self::new(Vec::new())
    }

    /// Creates a tree of `entries`, which must be sorted by name.
    fn new(entries: Vec<(OsString, StageNode<Id>)>) -> Self {
        let size = entries.iter().map(|(_, node)| node.size()).fold(0, usize::saturating_add);
        let has_links = entries.iter().any(|(_, node)| match node {
            StageNode::Directory(tree) => tree.has_links,
            node => matches!(node, StageNode::Link(_)),
        });
        Self { id: None, entries, size, has_links }
    }

    /// Returns a tree of the `kept` entries, which come in any order. If nothing was lost, that is
    /// this tree with its id.
    pub fn reduced_to(self: &Arc<Self>, mut kept: Vec<(OsString, StageNode<Id>)>) -> Arc<Self> {
        kept.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let kept = Self::new(kept);
        if kept.size == self.size { self.clone() } else { Arc::new(kept) }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The number of entries at the top level.
    pub fn width(&self) -> usize {
        self.entries.len()
    }

    pub fn directory(&self, path: &Path) -> Option<&Self> {
        path.iter().try_fold(self, |tree, name| match tree.get(name)? {
            StageNode::Directory(child) => Some(&**child),
            _ => None,
        })
    }

    /// Returns this tree with a whiteout in place of each link, which any update then replaces.
    pub fn without_links(self: &Arc<Self>) -> Arc<Self> {
        if !self.has_links {
            return self.clone();
        }
        let replace = |(name, node): &(OsString, StageNode<Id>)| match node {
            StageNode::Link(_) => (name.clone(), StageNode::Whiteout),
            StageNode::Directory(tree) => {
                (name.clone(), StageNode::Directory(tree.without_links()))
            }
            _ => (name.clone(), node.clone()),
        };
        Arc::new(Self::new(self.entries.iter().map(replace).collect()))
    }

    pub fn get(&self, name: &OsStr) -> Option<&StageNode<Id>> {
        let index = self.entries.binary_search_by(|(other, _)| other.as_os_str().cmp(name));
        Some(&self.entries[index.ok()?].1)
    }

    /// The leading part of `path` that is a file or a link in this tree, if there is one.
    pub fn non_directory_prefix<'p>(&self, path: &'p Path) -> Option<&'p Path> {
        let mut tree = self;
        let mut names = path.iter();
        loop {
            match tree.get(names.next()?)? {
                StageNode::Directory(child) => tree = child,
                _ => return path.ancestors().nth(names.count()),
            }
        }
    }

    fn is_known_to_be(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.id.is_some() && self.id == other.id)
    }

    /// Lists the entries of this directory that may differ in `new`, sorted by name.
    pub fn changes<'a>(&'a self, new: &'a Self) -> Vec<EntryChange<'a, Id>> {
        let mut changes = Vec::new();
        if self.is_known_to_be(new) {
            return changes;
        }
        let (mut old, mut new) = (self.entries.iter().peekable(), new.entries.iter().peekable());
        loop {
            let order = match (old.peek(), new.peek()) {
                (Some(a), Some(b)) => a.0.cmp(&b.0),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            match (old.next_if(|_| order.is_le()), new.next_if(|_| order.is_ge())) {
                (Some((_, a)), Some((_, b))) if a.is_known_to_be(b) => {}
                (Some((name, a)), b) => changes.push((name, Some(a), b.map(|(_, b)| b))),
                (None, Some((name, b))) => changes.push((name, None, Some(b))),
                (None, None) => return changes,
            }
        }
    }

    /// How many entries must be removed and added to turn this tree into `new`.
    pub fn distance(&self, new: &Self) -> usize {
        let cost = |change: EntryChange<Id>| match change {
            (_, Some(StageNode::Directory(a)), Some(StageNode::Directory(b))) => a.distance(b),
            (_, a, b) => a.map_or(0, StageNode::size).saturating_add(b.map_or(0, StageNode::size)),
        };
        self.changes(new).into_iter().map(cost).fold(0, usize::saturating_add)
    }

    /// The overlay layer that, mounted over `base`, shows this tree.
    pub fn layer_over(&self, base: &Self) -> Self {
        let entry = |(name, below, wanted): EntryChange<Id>| {
            let node = match (below, wanted) {
                (Some(StageNode::Directory(below)), Some(StageNode::Directory(wanted))) => {
                    StageNode::Directory(Arc::new(wanted.layer_over(below)))
                }
                (_, Some(wanted)) => wanted.clone(),
                (_, None) => StageNode::Whiteout,
            };
            (name.to_owned(), node)
        };
        Self::new(base.changes(self).into_iter().map(entry).collect())
    }
}

impl<Id: Clone + Eq> StageNode<Id> {
    pub fn size(&self) -> usize {
        match self {
            Self::Directory(tree) => tree.size.saturating_add(1),
            _ => 1,
        }
    }

    pub fn file_type(&self) -> FileType {
        match self {
            Self::File { .. } => FileType::RegularFile,
            Self::Link(_) => FileType::Symlink,
            Self::Directory(_) => FileType::Directory,
            Self::Whiteout => FileType::CharacterDevice,
        }
    }

    fn is_known_to_be(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File { id: a, executable: x }, Self::File { id: b, executable: y }) => {
                a == b && x == y
            }
            (Self::Link(a), Self::Link(b)) => a == b,
            (Self::Directory(a), Self::Directory(b)) => a.is_known_to_be(b),
            (Self::Whiteout, Self::Whiteout) => true,
            _ => false,
        }
    }
}

/// Reads trees from the store, sharing the directories that some stage still holds.
pub struct TreeLoader<Id> {
    known: Mutex<HashMap<Id, LoadedTree<Id>>>,
}

struct LoadedTree<Id> {
    tree: Weak<InputTree<Id>>,
    /// The number of directory levels below the tree.
    height: usize,
}

impl<Id: Clone + Eq + Hash> TreeLoader<Id> {
    pub fn new() -> Self {
        Self { known: Mutex::default() }
    }

    pub fn load(
        &self,
        objects: &impl ObjectStore<Id = Id>,
        id: &Id,
    ) -> Result<Arc<InputTree<Id>>, ExecutorError> {
        Ok(self.load_at(objects, id, Path::new(""), 0)?.0)
    }

    fn load_at(
        &self,
        objects: &impl ObjectStore<Id = Id>,
        id: &Id,
        path: &Path,
        depth: usize,
    ) -> Result<(Arc<InputTree<Id>>, usize), ExecutorError> {
        let known = self.known.lock().get(id).and_then(|it| Some((it.tree.upgrade()?, it.height)));
        if depth + known.as_ref().map_or(0, |(_, height)| *height) > MAX_TREE_DEPTH {
            let cause = format!("it is more than {MAX_TREE_DEPTH} directories deep");
            return Err(io::Error::other(cause)).staging(path.iter().next().unwrap_or_default());
        }
        if let Some(known) = known {
            return Ok(known);
        }
        let mut height = 0;
        let mut entries = Vec::new();
        for entry in objects.list(id).staging(path)? {
            if !is_name(entry.name.as_bytes()) {
                let cause = format!("it has an entry called {:?}", entry.name);
                return Err(io::Error::other(cause)).staging(path);
            }
            let node = match entry.kind {
                StoredKind::File => StageNode::File { id: entry.id, executable: false },
                StoredKind::Executable => StageNode::File { id: entry.id, executable: true },
                StoredKind::Symlink => StageNode::Link(entry.id),
                StoredKind::Directory => {
                    let path = path.join(&entry.name);
                    let (tree, below) = self.load_at(objects, &entry.id, &path, depth + 1)?;
                    height = height.max(below + 1);
                    StageNode::Directory(tree)
                }
            };
            entries.push((entry.name, node));
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let tree = Arc::new(InputTree { id: Some(id.clone()), ..InputTree::new(entries) });
        self.insert(id.clone(), LoadedTree { tree: Arc::downgrade(&tree), height });
        Ok((tree, height))
    }

    fn insert(&self, id: Id, tree: LoadedTree<Id>) {
        let mut known = self.known.lock();
        if known.len() == known.capacity() {
            known.retain(|_, it| it.tree.strong_count() > 0);
            // Reserving as much room again keeps these sweeps rare.
            let alive = known.len();
            known.reserve(alive);
        }
        known.insert(id, tree);
    }
}
