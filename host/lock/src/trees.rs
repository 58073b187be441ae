//! Reads from a tree in the store, and copies one to a directory.
//!
//! Invariant: no path or link leads out of the tree, neither in the store nor on disk.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use belljar_store::{Hash, Kind, MAX_TREE_ENTRIES, Store};

/// A path may lead through as many links as Linux follows.
const MAX_LINKS: usize = 40;

/// Returns the object at `path`, if there is one, after following links.
pub fn find(store: &Store, root: Hash, path: &Path) -> Result<Option<(Hash, Kind)>> {
    let reversed = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut found, mut parents) = ((root, Kind::Tree), Vec::new());
    let (mut names, mut links) = (reversed(path), 0);
    while let Some(name) = names.pop() {
        let (directory, Kind::Tree) = found else { return Ok(None) };
        match name.as_bytes() {
            b"." => continue,
            b".." if let Some(parent) = parents.pop() => found = parent,
            b".." | b"/" => bail!("{path:?} leads out of the project"),
            _ => match store.read_tree(directory)?.get(&name) {
                None => return Ok(None),
                Some(entry) if entry.kind == Kind::Symlink => {
                    links += 1;
                    ensure!(links <= MAX_LINKS, "{path:?} leads through a cycle of links");
                    let target = store.read(entry.hash, entry.kind)?;
                    names.extend(reversed(OsStr::from_bytes(&target).as_ref()));
                }
                Some(entry) => {
                    parents.push(std::mem::replace(&mut found, (entry.hash, entry.kind)))
                }
            },
        }
    }
    Ok(Some(found))
}

/// Makes the directory `destination`, with ordinary files that the user may change.
pub fn write(store: &Store, root: Hash, destination: &Path) -> Result<()> {
    let mut pending = vec![(destination.to_owned(), root, Kind::Tree)];
    let mut entries = 0;
    while let Some((path, hash, kind)) = pending.pop() {
        // Everything is made anew and names in a tree are single and unique, so no link is followed.
        let mut create = || match kind {
            Kind::Tree => {
                let tree = store.read_tree(hash)?;
                entries += tree.entries.len() + tree.submodules.len();
                ensure!(entries <= MAX_TREE_ENTRIES, "there are over {MAX_TREE_ENTRIES} entries");
                fs::create_dir(&path)?;
                tree.submodules.iter().try_for_each(|name| fs::create_dir(path.join(name)))?;
                let entries = tree.entries.into_iter();
                pending
                    .extend(entries.map(|entry| (path.join(entry.name), entry.hash, entry.kind)));
                Ok(())
            }
            Kind::Symlink => Ok(symlink(OsStr::from_bytes(&store.read(hash, kind)?), &path)?),
            Kind::File | Kind::Executable => {
                let mode = if kind == Kind::Executable { 0o777 } else { 0o666 };
                let file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
                store.copy_to_file(hash, kind, &file)
            }
        };
        create().with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
