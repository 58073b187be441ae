//! Lists a root file system that is a directory, such as debootstrap leaves.
//!
//! Invariant: the listing of a directory is also that of what is unpacked from it.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use belljar_store::{Kind, MAX_TREE_ENTRIES, TreeNode};
use rustix::fs::Access;

use crate::FlatTree;

/// A sandbox has its own of these, and a chroot often has the host's mounted there.
const NOT_ENTERED: [&str; 4] = ["dev", "proc", "sys", "tmp"];

pub struct DirectoryListing {
    top: PathBuf,
    /// The entries are sorted by their paths, which are relative.
    pub entries: Vec<(PathBuf, DirectoryEntry)>,
    /// These are left out, because this user may not read them.
    pub unreadable: Vec<PathBuf>,
}

pub enum DirectoryEntry {
    Directory,
    File { executable: bool },
    Link(PathBuf),
}

impl DirectoryListing {
    pub fn of(top: &Path) -> Result<Self> {
        super::require_system(|path| top.join(path).symlink_metadata().is_ok())?;
        let mut listing = Self { top: top.into(), entries: Vec::new(), unreadable: Vec::new() };
        let mut pending = vec![PathBuf::new()];
        while let Some(directory) = pending.pop() {
            let added = listing.add_entries_of(&directory, &mut pending);
            added.with_context(|| format!("cannot list {}", top.join(directory).display()))?;
            let count = listing.entries.len();
            ensure!(count <= MAX_TREE_ENTRIES, "it has more than {MAX_TREE_ENTRIES} entries");
        }
        listing.entries.sort_by(|a, b| a.0.cmp(&b.0));
        listing.unreadable.sort();
        Ok(listing)
    }

    fn add_entries_of(&mut self, directory: &Path, pending: &mut Vec<PathBuf>) -> Result<()> {
        for entry in fs::read_dir(self.top.join(directory))? {
            let entry = entry?;
            let (path, status) = (directory.join(entry.file_name()), entry.metadata()?);
            let may = |access| rustix::fs::access(entry.path(), access).is_ok();
            if status.is_symlink() {
                self.entries.push((path, DirectoryEntry::Link(entry.path().read_link()?)));
            } else if status.is_file() && may(Access::READ_OK) {
                let executable = status.permissions().mode() & 0o111 != 0;
                self.entries.push((path, DirectoryEntry::File { executable }));
            } else if status.is_dir() && may(Access::READ_OK | Access::EXEC_OK) {
                if !NOT_ENTERED.iter().any(|name| path == Path::new(name)) {
                    pending.push(path.clone());
                }
                self.entries.push((path, DirectoryEntry::Directory));
            } else if status.is_file() || status.is_dir() {
                self.unreadable.push(path);
            }
        }
        Ok(())
    }

    pub(super) fn import(&self, blobs: &Path) -> Result<FlatTree> {
        let node = |path: &Path, entry: &DirectoryEntry| match entry {
            DirectoryEntry::Directory => Ok(TreeNode::empty_directory()),
            DirectoryEntry::Link(target) => Ok(TreeNode::Link(target.clone())),
            DirectoryEntry::File { executable } => {
                let mut file = File::open(self.top.join(path))?;
                let hash = crate::put_blob(blobs, file.metadata()?.len(), &mut file)?;
                anyhow::Ok(TreeNode::File(hash, Kind::of_file(*executable)))
            }
        };
        let import = |(path, entry): &(PathBuf, _)| {
            Ok((path.clone(), node(path, entry).with_context(|| format!("cannot read {path:?}"))?))
        };
        self.entries.iter().map(import).collect()
    }
}
