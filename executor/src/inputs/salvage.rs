//! Finds out how much of a stage of links, left by an earlier process, can serve for a tree.
//!
//! Invariant: nothing is taken on trust. Each directory is listed and must look like a new one,
//! and a file stays only if it is the very file that the store gives, and so has checked.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use cap_std::fs::Dir;
use rustix::fs::{self, CWD};

use super::Source;
use super::tree::{LARGE, Node, Tree};
use crate::{Objects, files, lock, parallel};

/// Moves the stage at `place` to the new name `name`, removes from it all that `wanted` does not
/// have, and returns what is left.
pub fn take<O: Objects>(
    place: &Path,
    parent: &Dir,
    name: &OsStr,
    wanted: &Arc<Tree<O::Id>>,
    source: &Source<O>,
) -> io::Result<Option<Arc<Tree<O::Id>>>> {
    let model = Looks::of(&files::create_directory(parent, name)?)?;
    // This replaces the empty directory, and fails unless `place` is a directory too.
    fs::renameat(CWD, place, parent, name)?;
    Salvage { source, model }.directory(&files::open_directory(parent, name)?, wanted)
}

/// What an action can tell of a directory, beside its entries and dates.
#[derive(PartialEq, Eq)]
struct Looks {
    mode: u32,
    owner: (u32, u32),
    attributes: files::Attributes,
}

impl Looks {
    fn of(dir: &Dir) -> io::Result<Self> {
        let status = fs::fstat(dir)?;
        let owner = (status.st_uid, status.st_gid);
        Ok(Self { mode: status.st_mode, owner, attributes: files::attributes(dir) })
    }
}

struct Salvage<'a, O> {
    source: &'a Source<'a, O>,
    /// Those of a new directory.
    model: Looks,
}

type Entries<Id> = Vec<(OsString, Node<Id>)>;

impl<O: Objects> Salvage<'_, O> {
    /// What is left of a directory, or `None` if it cannot be kept itself.
    fn directory(
        &self,
        dir: &Dir,
        wanted: &Arc<Tree<O::Id>>,
    ) -> io::Result<Option<Arc<Tree<O::Id>>>> {
        if Looks::of(dir)? != self.model {
            return Ok(None);
        }
        let kept = self.entries(dir, wanted)?;
        fs::futimens(dir, &files::dated(0))?;
        Ok(Some(wanted.reduced_to(kept)))
    }

    fn entries(&self, dir: &Dir, wanted: &Tree<O::Id>) -> io::Result<Entries<O::Id>> {
        let outcomes = Mutex::new(Vec::new());
        let check = |name: OsString| {
            let kept = self.entry(dir, &name, wanted.get(&name)).transpose();
            lock(&outcomes).extend(kept.map(|node| Ok((name, node?))));
        };
        let mut names: Vec<_> = files::list(dir)?.into_iter().map(|(name, _)| name).collect();
        if wanted.size() >= LARGE {
            let small = names.extract_if(.., |name| wanted.get(name).map_or(0, Node::size) < LARGE);
            parallel::for_each(small, check);
        }
        names.into_iter().for_each(check);
        std::mem::take(&mut *lock(&outcomes)).into_iter().collect()
    }

    fn entry(
        &self,
        dir: &Dir,
        name: &OsStr,
        wanted: Option<&Node<O::Id>>,
    ) -> io::Result<Option<Node<O::Id>>> {
        if self.source.cancelled.load(Ordering::Relaxed) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let kept = match wanted {
            Some(Node::Directory(tree)) => match files::open_directory(dir, name) {
                Ok(child) => self.directory(&child, tree)?.map(Node::Directory),
                Err(_) => None,
            },
            Some(file @ Node::File { id, executable }) => {
                let stored = fs::stat(self.source.objects.file(id, *executable)?)?;
                let here = files::status(dir, name)?;
                ((here.st_dev, here.st_ino) == (stored.st_dev, stored.st_ino)).then(|| file.clone())
            }
            // A symbolic link is made as quickly as it is checked.
            _ => None,
        };
        if kept.is_none() {
            files::remove(dir, name)?;
        }
        Ok(kept)
    }
}
