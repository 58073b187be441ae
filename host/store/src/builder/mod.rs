//! Builds a tree from a directory, an archive or a git tree.
//!
//! Invariant: entries are only ever placed in directories, never through a link, so
//! whatever the source says, nothing lands outside the tree.

mod import;
mod symlinks;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::{Hash, Kind, MAX_TREE_DEPTH, Tree, TreeEntry};
pub use symlinks::SymlinkPolicy;

/// The most files, links and directories in one tree, also once its links are resolved.
pub const MAX_TREE_ENTRIES: usize = 2_000_000;
const MAX_NAME_BYTES: usize = 255;

/// Receives the objects of a tree. A tree arrives after everything that is in it.
pub trait ObjectSink {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash>;
    fn put_file(&mut self, file: &mut File, executable: bool) -> Result<Hash>;

    fn put_tree(&mut self, entries: &[TreeEntry]) -> Result<Hash> {
        let entries = entries.iter().map(|entry| (&*entry.name, entry.hash, entry.kind));
        self.put(Kind::Tree, &Tree::encode(entries))
    }
}

/// Computes git ids, and stores nothing.
pub struct HashOnlySink;

impl ObjectSink for HashOnlySink {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash> {
        Ok(Hash::of(kind, content))
    }

    fn put_file(&mut self, file: &mut File, _: bool) -> Result<Hash> {
        Ok(Hash::copy_and_hash(Kind::File, file.metadata()?.len(), file, &mut std::io::sink())?)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TreeNodeIndex(usize);

#[derive(Clone, Debug)]
pub enum TreeNode {
    /// A file, whose bytes are in the sink already.
    File(Hash, Kind),
    Link(PathBuf),
    Directory(BTreeMap<OsString, TreeNodeIndex>),
    /// A directory that was reached a second time by following links.
    Same(TreeNodeIndex),
    /// Something that no tree can hold, with a description such as "a device".
    Special(&'static str),
}

impl TreeNode {
    pub fn empty_directory() -> Self {
        Self::Directory(BTreeMap::new())
    }
}

struct BuilderEntry {
    parent: TreeNodeIndex,
    name: OsString,
    content: TreeNode,
    /// This counts the directories below the root that lead here, including the entry itself.
    depth: usize,
}

pub struct TreeBuilder {
    entries: Vec<BuilderEntry>,
}

impl Default for TreeBuilder {
    fn default() -> Self {
        let content = TreeNode::empty_directory();
        Self {
            entries: vec![BuilderEntry { parent: Self::ROOT, name: "".into(), content, depth: 0 }],
        }
    }
}

impl TreeBuilder {
    const ROOT: TreeNodeIndex = TreeNodeIndex(0);

    /// Places `content` as unpacking an archive would: missing directories are made, and a
    /// later entry replaces an earlier one.
    pub fn insert(&mut self, path: &Path, content: TreeNode) -> Result<()> {
        let names = names_of(path)?;
        let Some((name, directories)) = names.split_last() else {
            ensure!(matches!(content, TreeNode::Directory(_)), "it has no name");
            return Ok(());
        };
        let mut parent = Self::ROOT;
        for directory in directories {
            parent = match self.child(parent, directory) {
                Some(existing) => existing,
                None => self.add(parent, directory, TreeNode::empty_directory())?,
            };
        }
        let Some(earlier) = self.child(parent, name) else {
            return self.add(parent, name, content).map(drop);
        };
        match (&mut self.entries[earlier.0].content, content) {
            (TreeNode::Directory(_), TreeNode::Directory(_)) => {}
            (TreeNode::Directory(entries), _) if !entries.is_empty() => {
                bail!("it would replace a directory that is not empty")
            }
            (earlier, content) => *earlier = content,
        }
        Ok(())
    }

    /// Returns the node at `path`, without following links.
    pub fn get(&self, path: &Path) -> Option<&TreeNode> {
        let mut names = names_of(path).ok()?.into_iter();
        Some(self.content(names.try_fold(Self::ROOT, |parent, name| self.child(parent, name))?))
    }

    /// Visits everything but the root, each directory before what is in it.
    pub fn iter(&self) -> impl Iterator<Item = (PathBuf, &TreeNode)> {
        (1..self.entries.len())
            .map(TreeNodeIndex)
            .map(|index| (self.path(index), self.content(index)))
    }

    fn add(
        &mut self,
        parent: TreeNodeIndex,
        name: &OsStr,
        content: TreeNode,
    ) -> Result<TreeNodeIndex> {
        let index = TreeNodeIndex(self.entries.len());
        let is_directory = matches!(content, TreeNode::Directory(_));
        let depth = self.entries[parent.0].depth + usize::from(is_directory);
        check_limits(index.0, depth)?;
        ensure!(name.len() <= MAX_NAME_BYTES, "a name is longer than {MAX_NAME_BYTES} bytes");
        ensure!(!name.as_encoded_bytes().contains(&0), "a name has a NUL in it");
        let TreeNode::Directory(siblings) = &mut self.entries[parent.0].content else {
            bail!("{:?} is not a directory", self.path(parent));
        };
        siblings.insert(name.to_owned(), index);
        self.entries.push(BuilderEntry { parent, name: name.to_owned(), content, depth });
        Ok(index)
    }

    fn content(&self, index: TreeNodeIndex) -> &TreeNode {
        &self.entries[index.0].content
    }

    fn child(&self, parent: TreeNodeIndex, name: &OsStr) -> Option<TreeNodeIndex> {
        match self.content(parent) {
            TreeNode::Directory(entries) => entries.get(name).copied(),
            _ => None,
        }
    }

    fn path(&self, mut index: TreeNodeIndex) -> PathBuf {
        let mut names = Vec::new();
        while index != Self::ROOT {
            names.push(&self.entries[index.0].name);
            index = self.entries[index.0].parent;
        }
        if names.is_empty() { ".".into() } else { names.into_iter().rev().collect() }
    }
}

fn check_limits(entries: usize, depth: usize) -> Result<()> {
    ensure!(entries <= MAX_TREE_ENTRIES, "the tree has more than {MAX_TREE_ENTRIES} entries");
    ensure!(depth <= MAX_TREE_DEPTH, "directories nest more than {MAX_TREE_DEPTH} deep");
    Ok(())
}

fn names_of(path: &Path) -> Result<Vec<&OsStr>> {
    let names = path.components().filter(|component| *component != Component::CurDir);
    let names = names.map(|component| match component {
        Component::Normal(name) => Some(name),
        _ => None,
    });
    names.collect::<Option<_>>().context("its path is absolute or has `..` in it")
}
