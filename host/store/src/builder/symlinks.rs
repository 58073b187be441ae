//! Finishes a [`TreeBuilder`] as a tree, keeping, dropping or resolving its links.
//!
//! Each directory and each link is worked out once, so the cost follows the size of the
//! builder. The size that the tree has when every resolved link counts as a copy is limited too.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use anyhow::{Context, Result, bail};
use rustc_hash::FxHashMap;

use super::{ObjectSink, TreeBuilder, TreeNode, TreeNodeIndex, check_limits};
use crate::{Hash, Kind, TreeEntry, leads_upwards};

/// At most this many directories and links may wait for one another, which bounds the stack.
const MAX_NESTING: usize = 1024;
const _: () = assert!(MAX_NESTING > crate::MAX_TREE_DEPTH);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SymlinkPolicy {
    Keep,
    /// A link that is absolute or leads out of its directory is an error.
    RefuseUpwards,
    /// Leaves out links, and all else that is neither a file nor a directory.
    Drop,
    /// Replaces each upward link by the entry that it names, even if that is a link which stays.
    CopyUpwards,
    /// Replaces each upward link by the file or directory at which it ends.
    ResolveUpwards,
    ResolveAll,
}

impl TreeBuilder {
    /// Puts the directories and links into `sink`, and returns the id of the root.
    pub fn finish(&self, links: SymlinkPolicy, sink: &mut dyn ObjectSink) -> Result<Hash> {
        let mut writer = TreeWriter {
            builder: self,
            links,
            sink,
            directories: FxHashMap::default(),
            ends: FxHashMap::default(),
            waiting: Vec::new(),
        };
        Ok(writer.finish(Self::ROOT)?.hash)
    }
}

#[derive(Clone, Copy)]
struct WrittenEntry {
    hash: Hash,
    kind: Kind,
    /// This and `depth` measure what is below the entry.
    entries: usize,
    depth: usize,
}

/// A link may be followed while the directory that it leads to is being finished for it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ResolveTask {
    Finish,
    Follow,
}

struct TreeWriter<'a> {
    builder: &'a TreeBuilder,
    links: SymlinkPolicy,
    sink: &'a mut dyn ObjectSink,
    directories: FxHashMap<TreeNodeIndex, WrittenEntry>,
    /// Caches the answers of [`follow`](Self::follow).
    ends: FxHashMap<(TreeNodeIndex, bool), TreeNodeIndex>,
    /// These tasks are under way, the outermost first.
    waiting: Vec<(ResolveTask, TreeNodeIndex)>,
}

impl TreeWriter<'_> {
    fn finish(&mut self, index: TreeNodeIndex) -> Result<WrittenEntry> {
        let leaf = |hash, kind| WrittenEntry { hash, kind, entries: 0, depth: 0 };
        match self.builder.content(index) {
            TreeNode::File(hash, kind) => Ok(leaf(*hash, *kind)),
            TreeNode::Directory(_) => self.directory(index),
            TreeNode::Same(first) => {
                self.during((ResolveTask::Finish, index), |this| this.finish(*first))
            }
            TreeNode::Special(what) => {
                bail!("{:?} is {what}, which a tree cannot hold", self.builder.path(index))
            }
            TreeNode::Link(target) if self.stays(index, target)? => {
                let hash = self.sink.put(Kind::Symlink, target.as_os_str().as_bytes())?;
                Ok(leaf(hash, Kind::Symlink))
            }
            TreeNode::Link(_) => {
                let end = self.follow(index, self.links == SymlinkPolicy::CopyUpwards)?;
                self.during((ResolveTask::Finish, index), |this| this.finish(end))
            }
        }
    }

    fn directory(&mut self, index: TreeNodeIndex) -> Result<WrittenEntry> {
        if let Some(finished) = self.directories.get(&index) {
            return Ok(*finished);
        }
        let builder = self.builder;
        let TreeNode::Directory(children) = builder.content(index) else {
            unreachable!("the caller has seen that it is a directory")
        };
        let (mut listing, mut entries, mut depth) = (Vec::new(), 0, 0);
        self.during((ResolveTask::Finish, index), |this| {
            for (name, child) in children {
                let special =
                    matches!(builder.content(*child), TreeNode::Link(_) | TreeNode::Special(_));
                if special && this.links == SymlinkPolicy::Drop {
                    continue;
                }
                let finished = this.finish(*child)?;
                entries += finished.entries + 1;
                depth = depth.max(finished.depth + usize::from(finished.kind == Kind::Tree));
                check_limits(entries, depth)
                    .with_context(|| format!("with {:?} resolved", builder.path(*child)))?;
                let WrittenEntry { hash, kind, .. } = finished;
                listing.push(TreeEntry { name: name.clone(), hash, kind, size: 0 });
            }
            Ok(())
        })?;
        let hash = self.sink.put_tree(&listing)?;
        let finished = WrittenEntry { hash, kind: Kind::Tree, entries, depth };
        self.directories.insert(index, finished);
        Ok(finished)
    }

    fn stays(&self, link: TreeNodeIndex, target: &Path) -> Result<bool> {
        let upwards = leads_upwards(target.as_os_str().as_bytes());
        match self.links {
            SymlinkPolicy::RefuseUpwards if upwards => {
                bail!("the link {:?} leads upwards, to {target:?}", self.builder.path(link))
            }
            SymlinkPolicy::Keep | SymlinkPolicy::RefuseUpwards | SymlinkPolicy::Drop => Ok(true),
            SymlinkPolicy::CopyUpwards | SymlinkPolicy::ResolveUpwards => Ok(!upwards),
            SymlinkPolicy::ResolveAll => Ok(false),
        }
    }

    /// Returns the node at which the chain of links that starts at `index` ends.
    fn follow(&mut self, index: TreeNodeIndex, stop_if_it_stays: bool) -> Result<TreeNodeIndex> {
        let TreeNode::Link(target) = self.builder.content(index) else { return Ok(index) };
        if stop_if_it_stays && self.stays(index, target)? {
            return Ok(index);
        }
        if let Some(end) = self.ends.get(&(index, stop_if_it_stays)) {
            return Ok(*end);
        }
        let end = self.during((ResolveTask::Follow, index), |this| {
            let next = this.named_by(index, target)?;
            this.follow(next, stop_if_it_stays)
        })?;
        self.ends.insert((index, stop_if_it_stays), end);
        Ok(end)
    }

    /// Returns the node that a link names. As in justbuild, `..` cancels the name before it.
    fn named_by(&mut self, link: TreeNodeIndex, target: &Path) -> Result<TreeNodeIndex> {
        let builder = self.builder;
        let fault = |what| format!("the link {:?} leads to {target:?}, {what}", builder.path(link));
        let mut at = builder.entries[link.0].parent;
        let mut names: Vec<&OsStr> = Vec::new();
        for component in target.components() {
            match component {
                Component::CurDir => {}
                Component::Normal(name) => names.push(name),
                Component::ParentDir if names.pop().is_some() => {}
                Component::ParentDir if at != TreeBuilder::ROOT => {
                    at = builder.entries[at.0].parent
                }
                _ => bail!(fault("which is outside the tree")),
            }
        }
        for name in names {
            let directory = self.follow(at, false)?;
            at = builder.child(directory, name).with_context(|| fault("which does not exist"))?;
        }
        Ok(at)
    }

    /// Runs `work`, during which coming back to `task` means a cycle.
    fn during<T>(
        &mut self,
        task: (ResolveTask, TreeNodeIndex),
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let name =
            |(_, index): &(ResolveTask, TreeNodeIndex)| format!("{:?}", self.builder.path(*index));
        if let Some(start) = self.waiting.iter().position(|waiting| *waiting == task) {
            let cycle: Vec<_> = self.waiting[start..].iter().chain([&task]).map(name).collect();
            bail!("links form a cycle: {}", cycle.join(" -> "));
        }
        if self.waiting.len() == MAX_NESTING {
            bail!("more than {MAX_NESTING} links and directories lead to {}", name(&task));
        }
        self.waiting.push(task);
        let outcome = work(self);
        self.waiting.pop();
        outcome
    }
}
