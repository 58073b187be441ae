//! A directory of inputs that outlives an action, and changes only where the next tree differs.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use belljar_base::parallel;
use cap_std::fs::Dir;
use rustix::fs::{self, AtFlags, FileType, Mode};

use super::copies::{self, CopyStamps, InputStyle};
use super::tree::{EntryChange, InputTree, LARGE, StageNode};
use crate::error::{ExecutorError, PathContext};
use crate::files;
use crate::objects::ObjectStore;

/// The store that content is staged from, and the flag that cancels the staging.
pub struct InputSource<'a, O> {
    pub objects: &'a O,
    pub cancelled: &'a AtomicBool,
}

pub struct InputStage<Id> {
    name: String,
    /// The tree that is on disk. It is `None` at first, and after a failure.
    tree: Option<Arc<InputTree<Id>>>,
    /// Only a stage of copies has stamps, since no action can change a layer.
    stamps: Option<CopyStamps>,
    style: InputStyle,
}

impl<Id: Clone + Eq> InputStage<Id> {
    /// Creates a lower layer for an overlay. No action may ever write to it.
    pub fn of_layer(name: &str, style: InputStyle) -> Self {
        Self { name: name.into(), tree: None, stamps: None, style }
    }

    /// Creates a stage of copies, which needs [`Self::discard_changes`] after each action.
    pub fn of_copies(name: &str, style: InputStyle) -> Self {
        Self { name: name.into(), tree: None, stamps: Some(CopyStamps::new(style)), style }
    }

    /// Takes the stage's directory to hold `tree` already.
    pub fn holding(self, tree: Option<Arc<InputTree<Id>>>) -> Self {
        Self { tree, ..self }
    }

    /// The stored tree that the stage holds, if it holds one.
    pub fn id(&self) -> Option<&Id> {
        self.tree.as_ref()?.id.as_ref()
    }

    /// How many entries [`Self::update`] would remove and add.
    pub fn distance(&self, wanted: &InputTree<Id>) -> usize {
        self.tree.as_ref().map_or(wanted.size(), |tree| tree.distance(wanted))
    }

    /// Makes the stage, which lies in `parent`, hold exactly `wanted`.
    pub fn update<O: ObjectStore<Id = Id>>(
        &mut self,
        parent: &Dir,
        wanted: &Arc<InputTree<Id>>,
        source: &InputSource<O>,
    ) -> Result<(), ExecutorError> {
        let root = Path::new("");
        let (dir, old) = match self.tree.take() {
            Some(old) => (files::open_directory(parent, &self.name).staging(root)?, old),
            None => {
                files::remove(parent, &self.name).staging(root)?;
                let dir = files::create_directory(parent, &self.name).staging(root)?;
                (dir, Arc::new(InputTree::empty()))
            }
        };
        let mut update = StageUpdate { source, stamps: self.stamps.as_mut(), style: self.style };
        update.directory(&dir, &old, wanted, root)?;
        if let Some(stamps) = &mut self.stamps {
            stamps.close(&dir).staging(root)?;
        }
        self.tree = Some(wanted.clone());
        Ok(())
    }

    /// Removes from a stage of copies all that an action added or may have changed.
    pub fn discard_changes(&mut self, parent: &Dir, objects: &impl ObjectStore<Id = Id>) {
        if let (Some(stamps), Some(tree)) = (&mut self.stamps, &self.tree) {
            // After a failure here, the next update starts from nothing.
            self.tree =
                stamps.keep_intact(objects, parent, self.name.as_ref(), tree).ok().flatten();
        }
    }
}

struct StageUpdate<'a, O> {
    source: &'a InputSource<'a, O>,
    stamps: Option<&'a mut CopyStamps>,
    style: InputStyle,
}

impl<O: ObjectStore> StageUpdate<'_, O> {
    fn directory(
        &mut self,
        dir: &Dir,
        old: &InputTree<O::Id>,
        new: &InputTree<O::Id>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        let mut changes = old.changes(new);
        // Other actions may be waiting for a large layer. Its small entries are spread
        // over threads, and its large ones follow in turn, each spreading its own entries.
        if self.stamps.is_none() && old.size().max(new.size()) >= LARGE {
            let is_small =
                |node: Option<&StageNode<O::Id>>| node.is_none_or(|it| it.size() < LARGE);
            let small = changes.extract_if(.., |(_, old, new)| is_small(*old) && is_small(*new));
            self.apply_in_parallel(dir, small.collect(), path)?;
        }
        for change in changes {
            self.entry(dir, change, &path.join(change.0))?;
        }
        fs::futimens(dir, &files::timestamps(self.style.date)).staging(path)?;
        self.record(dir, path).staging(path)
    }

    fn apply_in_parallel(
        &self,
        dir: &Dir,
        changes: Vec<EntryChange<O::Id>>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        let (source, style, failure) = (self.source, self.style, OnceLock::new());
        parallel::for_each(changes, |change| {
            let mut update = StageUpdate { source, stamps: None, style };
            if failure.get().is_none()
                && let Err(error) = update.entry(dir, change, &path.join(change.0))
            {
                failure.get_or_init(|| error);
            }
        });
        failure.into_inner().map_or(Ok(()), Err)
    }

    fn entry(
        &mut self,
        dir: &Dir,
        change: EntryChange<O::Id>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        if self.source.cancelled.load(Ordering::Relaxed) {
            return Err(ExecutorError::Cancelled);
        }
        let (name, old, new) = change;
        match (old, new) {
            (Some(StageNode::Directory(old)), Some(StageNode::Directory(new))) => {
                let child = files::open_directory(dir, name).staging(path)?;
                return self.directory(&child, old, new, path);
            }
            // Emptying a large directory first lets several threads share the work.
            (Some(StageNode::Directory(old)), _) if old.size() >= LARGE => {
                let child = files::open_directory(dir, name).staging(path)?;
                self.directory(&child, old, &InputTree::empty(), path)?;
            }
            _ => {}
        }
        if old.is_some() {
            files::remove(dir, name).staging(path)?;
        }
        match new {
            None => Ok(()),
            Some(StageNode::File { id, executable }) => {
                self.file(dir, name, id, *executable, path).staging(path)
            }
            Some(StageNode::Link(id)) => self.link(dir, name, id).staging(path),
            Some(StageNode::Directory(new)) => {
                let child = files::create_directory(dir, name).staging(path)?;
                self.directory(&child, &InputTree::empty(), new, path)
            }
            Some(StageNode::Whiteout) => {
                fs::mknodat(dir, name, FileType::CharacterDevice, Mode::empty(), 0).staging(path)
            }
        }
    }

    fn file(
        &mut self,
        dir: &Dir,
        name: &OsStr,
        id: &O::Id,
        executable: bool,
        path: &Path,
    ) -> io::Result<()> {
        let stored = self.source.objects.file(id, executable)?;
        let copy = copies::copy(&stored, dir, name, executable, self.style)?;
        self.record(&copy, path)
    }

    fn link(&self, dir: &Dir, name: &OsStr, id: &O::Id) -> io::Result<()> {
        fs::symlinkat(self.source.objects.link_target(id)?, dir, name)?;
        Ok(fs::utimensat(
            dir,
            name,
            &files::timestamps(self.style.date),
            AtFlags::SYMLINK_NOFOLLOW,
        )?)
    }

    fn record(&mut self, handle: impl std::os::fd::AsFd, path: &Path) -> io::Result<()> {
        self.stamps.as_mut().map_or(Ok(()), |stamps| stamps.record(handle, path))
    }
}
