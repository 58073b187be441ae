//! A directory of inputs that is kept between actions, and changed only where the next tree
//! differs.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use cap_std::fs::Dir;
use rustix::fs::{self, AtFlags, CWD, FileType, Mode};
use rustix::io::Errno;

use super::Source;
use super::copies::{self, Ledger};
use super::tree::{Change, LARGE, Node, Tree};
use crate::error::During;
use crate::{ExecutorError, ObjectStore, files, parallel};

pub struct Stage<Id> {
    name: String,
    /// The tree that is on disk. It is `None` at first, and after a failure.
    tree: Option<Arc<Tree<Id>>>,
    /// Only a stage of copies has stamps, since only copies can be changed by an action.
    ledger: Option<Ledger>,
}

impl<Id: Clone + Eq> Stage<Id> {
    /// Creates a stage of hard links into the store. No action may ever write to it.
    pub fn of_links(name: &str) -> Self {
        Self { name: name.into(), tree: None, ledger: None }
    }

    /// Creates a stage of copies, which needs [`Self::discard_changes`] after each action.
    pub fn of_copies(name: &str, date: i64) -> Self {
        Self { name: name.into(), tree: None, ledger: Some(Ledger::new(date)) }
    }

    /// How many entries [`Self::update`] would remove and add.
    pub fn distance(&self, wanted: &Tree<Id>) -> usize {
        self.tree.as_ref().map_or(wanted.size(), |tree| tree.distance(wanted))
    }

    /// Makes the stage, which lies in `parent`, hold exactly `wanted`.
    pub fn update<O: ObjectStore<Id = Id>>(
        &mut self,
        parent: &Dir,
        wanted: &Arc<Tree<Id>>,
        source: &Source<O>,
    ) -> Result<(), ExecutorError> {
        let root = Path::new("");
        let (dir, old) = match self.tree.take() {
            Some(old) => (files::open_directory(parent, &self.name).staging(root)?, old),
            None => {
                files::remove(parent, &self.name).staging(root)?;
                let dir = files::create_directory(parent, &self.name).staging(root)?;
                (dir, Arc::new(Tree::new(Vec::new())))
            }
        };
        let mut update = Update { source, ledger: self.ledger.as_mut() };
        update.directory(&dir, &old, wanted, root)?;
        if let Some(ledger) = &mut self.ledger {
            ledger.close(&dir).staging(root)?;
        }
        self.tree = Some(wanted.clone());
        Ok(())
    }

    /// Removes from a stage of copies all that an action added or may have changed.
    pub fn discard_changes(&mut self, parent: &Dir, objects: &impl ObjectStore<Id = Id>) {
        if let (Some(ledger), Some(tree)) = (&mut self.ledger, &self.tree) {
            // After a failure here, the next update starts from nothing.
            self.tree =
                ledger.keep_intact(objects, parent, self.name.as_ref(), tree).ok().flatten();
        }
    }
}

struct Update<'a, O> {
    source: &'a Source<'a, O>,
    ledger: Option<&'a mut Ledger>,
}

impl<O: ObjectStore> Update<'_, O> {
    fn directory(
        &mut self,
        dir: &Dir,
        old: &Tree<O::Id>,
        new: &Tree<O::Id>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        let mut changes = old.changes(new);
        // Other actions may be waiting for a large stage of links. Its small entries are spread
        // over threads, and its large ones follow in turn, each spreading its own entries.
        if self.ledger.is_none() && old.size().max(new.size()) >= LARGE {
            let is_small = |node: Option<&Node<O::Id>>| node.is_none_or(|it| it.size() < LARGE);
            let small = changes.extract_if(.., |(_, old, new)| is_small(*old) && is_small(*new));
            self.apply_in_parallel(dir, small.collect(), path)?;
        }
        for change in changes {
            self.entry(dir, change, &path.join(change.0))?;
        }
        fs::futimens(dir, &files::dated(self.date())).staging(path)?;
        self.record(dir, path).staging(path)
    }

    fn apply_in_parallel(
        &self,
        dir: &Dir,
        changes: Vec<Change<O::Id>>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        let (source, failure) = (self.source, OnceLock::new());
        parallel::for_each(changes, |change| {
            let mut update = Update { source, ledger: None };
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
        change: Change<O::Id>,
        path: &Path,
    ) -> Result<(), ExecutorError> {
        if self.source.cancelled.load(Ordering::Relaxed) {
            return Err(ExecutorError::Cancelled);
        }
        let (name, old, new) = change;
        match (old, new) {
            (Some(Node::Directory(old)), Some(Node::Directory(new))) => {
                let child = files::open_directory(dir, name).staging(path)?;
                return self.directory(&child, old, new, path);
            }
            // Emptying a large directory first lets several threads share the work.
            (Some(Node::Directory(old)), _) if old.size() >= LARGE => {
                let child = files::open_directory(dir, name).staging(path)?;
                self.directory(&child, old, &Tree::new(Vec::new()), path)?;
            }
            _ => {}
        }
        if old.is_some() {
            files::remove(dir, name).staging(path)?;
        }
        match new {
            None => Ok(()),
            Some(Node::File { id, executable }) => {
                self.file(dir, name, id, *executable, path).staging(path)
            }
            Some(Node::Link(id)) => self.link(dir, name, id).staging(path),
            Some(Node::Directory(new)) => {
                let child = files::create_directory(dir, name).staging(path)?;
                self.directory(&child, &Tree::new(Vec::new()), new, path)
            }
            Some(Node::Whiteout) => {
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
        if self.ledger.is_none() {
            match fs::linkat(CWD, &stored, dir, name, AtFlags::empty()) {
                // A copy must do at the link limit, across file systems, or without hard links.
                Err(Errno::MLINK | Errno::XDEV | Errno::PERM | Errno::OPNOTSUPP) => {}
                result => return Ok(result?),
            }
        }
        let copy = copies::copy(&stored, dir, name, executable, self.date())?;
        self.record(&copy, path)
    }

    fn link(&self, dir: &Dir, name: &OsStr, id: &O::Id) -> io::Result<()> {
        fs::symlinkat(self.source.objects.link_target(id)?, dir, name)?;
        Ok(fs::utimensat(dir, name, &files::dated(self.date()), AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// The mtime of the inputs. Hard links share that of the store's files, which is 0.
    fn date(&self) -> i64 {
        self.ledger.as_ref().map_or(0, |ledger| ledger.date)
    }

    fn record(&mut self, handle: impl std::os::fd::AsFd, path: &Path) -> io::Result<()> {
        self.ledger.as_mut().map_or(Ok(()), |ledger| ledger.record(handle, path))
    }
}
