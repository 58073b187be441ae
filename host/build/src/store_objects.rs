//! Adapts the store to the interface that the executor needs.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use belljar_executor::{self as executor, ObjectStore, StoredEntry};
use belljar_store::{Kind, Object, Store, TreeEntry};

use crate::staging::StagedContent;

pub struct StoreObjects(pub Arc<Store>);

impl ObjectStore for StoreObjects {
    type Id = StagedContent;

    fn list(&self, directory: &StagedContent) -> io::Result<Vec<StoredEntry<StagedContent>>> {
        let entry = |name, id: StagedContent| StoredEntry {
            name,
            kind: executor_kind(id.object().kind),
            id,
        };
        Ok(match directory {
            StagedContent::Arranged(directory) => directory
                .entries
                .iter()
                .map(|(name, content)| entry((**name).into(), content.clone()))
                .collect(),
            StagedContent::Stored(tree) => {
                let entries = self.0.read_tree(tree.hash).map_err(to_io)?.entries.into_iter();
                entries
                    .map(|it| entry(it.name.clone(), StagedContent::Stored(it.object())))
                    .collect()
            }
        })
    }

    fn file(&self, id: &StagedContent, executable: bool) -> io::Result<PathBuf> {
        let (hash, kind) = (id.object().hash, Kind::of_file(executable));
        let path = self.0.file(hash, kind).map_err(to_io)?;
        self.0.mark_as_used(hash, kind);
        Ok(path)
    }

    fn link_target(&self, id: &StagedContent) -> io::Result<OsString> {
        self.0.read(id.object().hash, Kind::Symlink).map(OsString::from_vec).map_err(to_io)
    }

    fn put_file(&self, file: &mut File, executable: bool) -> io::Result<StagedContent> {
        self.0.put_file(file, executable).map(StagedContent::Stored).map_err(to_io)
    }

    fn put_link(&self, target: &OsStr) -> io::Result<StagedContent> {
        self.0.put(Kind::Symlink, target.as_bytes()).map(StagedContent::Stored).map_err(to_io)
    }

    fn put_directory(&self, entries: Vec<StoredEntry<StagedContent>>) -> io::Result<StagedContent> {
        let convert = |entry: StoredEntry<StagedContent>| {
            Ok(TreeEntry::new(entry.name, self.settle(entry.kind, &entry.id)?))
        };
        let entries = entries.into_iter().map(convert).collect::<anyhow::Result<Vec<_>>>();
        entries
            .and_then(|entries| self.0.put_tree(&entries))
            .map(StagedContent::Stored)
            .map_err(to_io)
    }

    fn is_content_of(&self, file: &mut File, id: &StagedContent) -> io::Result<bool> {
        belljar_store::has_content(file.metadata()?.len(), file, id.object().hash, Kind::File)
    }

    fn keep_staged(&self, style: &str, tree: &StagedContent, directory: &Path) {
        if !self.0.has_met_full_disk() {
            // Without the copy, the next build only takes longer.
            _ = tree.save(&self.0).and_then(|tree| self.0.keep_staged(style, tree.hash, directory));
        }
    }

    fn staged_trees(&self, style: &str) -> Vec<StagedContent> {
        self.0.staged_trees(style).into_iter().map(StagedContent::Stored).collect()
    }

    fn take_staged(&self, style: &str, tree: &StagedContent, directory: &Path) -> bool {
        self.0.take_staged(style, tree.object().hash, directory)
    }
}

impl StoreObjects {
    /// Returns the stored object for an output. It may be an input that the action left as it was.
    pub fn settle(
        &self,
        kind: executor::StoredKind,
        content: &StagedContent,
    ) -> anyhow::Result<Object> {
        let (object, kind) = (content.save(&self.0)?, store_kind(kind));
        if object.size > 0 && object.kind == kind {
            Ok(object)
        } else {
            self.0.require(object.hash, kind)
        }
    }
}

fn executor_kind(kind: Kind) -> executor::StoredKind {
    match kind {
        Kind::File => executor::StoredKind::File,
        Kind::Executable => executor::StoredKind::Executable,
        Kind::Symlink => executor::StoredKind::Symlink,
        Kind::Tree => executor::StoredKind::Directory,
    }
}

fn store_kind(kind: executor::StoredKind) -> Kind {
    match kind {
        executor::StoredKind::File => Kind::File,
        executor::StoredKind::Executable => Kind::Executable,
        executor::StoredKind::Symlink => Kind::Symlink,
        executor::StoredKind::Directory => Kind::Tree,
    }
}

fn to_io(error: anyhow::Error) -> io::Error {
    let is_full = belljar_base::fs::is_due_to_full_disk(&error);
    let kind = if is_full { io::ErrorKind::StorageFull } else { io::ErrorKind::Other };
    io::Error::new(kind, format!("{error:#}"))
}
