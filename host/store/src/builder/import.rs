//! Reads a directory or a git tree into a [`TreeBuilder`].

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt as _};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::ambient_authority;
use cap_std::fs::{Dir, OpenOptions};
use rustc_hash::FxHashMap;
use rustix::fs::OFlags;

use super::{ObjectSink, TreeBuilder, TreeNode, TreeNodeIndex};
use crate::{GitObjects, Hash, Kind};

const NOT_A_FILE: TreeNode = TreeNode::Special("a device, a socket or a named pipe");

impl TreeBuilder {
    /// Puts the files below `path` into `sink`. No link below `path` is followed.
    pub fn of_directory(path: &Path, sink: &mut dyn ObjectSink) -> Result<Self> {
        DirectoryImporter::run(path, false, sink)
    }

    /// Like [`of_directory`](Self::of_directory), but every link is followed, wherever it leads.
    pub fn of_directory_following_links(path: &Path, sink: &mut dyn ObjectSink) -> Result<Self> {
        DirectoryImporter::run(path, true, sink)
    }

    /// Reads the trees and links of a git tree. Its files stay in `repository`.
    pub fn of_git_tree(repository: &GitObjects, root: Hash) -> Result<Self> {
        let mut builder = Self::default();
        let mut pending = vec![(Self::ROOT, root)];
        while let Some((parent, hash)) = pending.pop() {
            let tree = repository.read_tree(hash)?;
            for name in &tree.submodules {
                builder.add(parent, name, TreeNode::Special("a git submodule"))?;
            }
            for entry in tree.entries {
                let content = match entry.kind {
                    Kind::Tree => TreeNode::empty_directory(),
                    Kind::Symlink => {
                        let target = repository.read(entry.hash, entry.kind)?;
                        let target = target.with_context(|| format!("{} is lost", entry.hash))?;
                        TreeNode::Link(OsString::from_vec(target).into())
                    }
                    kind => TreeNode::File(entry.hash, kind),
                };
                let index = builder.add(parent, &entry.name, content)?;
                pending.extend((entry.kind == Kind::Tree).then_some((index, entry.hash)));
            }
        }
        Ok(builder)
    }
}

struct DirectoryImporter<'a> {
    builder: TreeBuilder,
    sink: &'a mut dyn ObjectSink,
    follow_links: bool,
    /// Directories are known by device and inode, so one that many links lead to is read once.
    seen: FxHashMap<(u64, u64), TreeNodeIndex>,
}

enum ImportedEntry {
    Directory(Dir, PathBuf),
    Other(TreeNode),
}

impl<'a> DirectoryImporter<'a> {
    fn run(path: &Path, follow_links: bool, sink: &'a mut dyn ObjectSink) -> Result<TreeBuilder> {
        let mut import = Self {
            builder: TreeBuilder::default(),
            sink,
            follow_links,
            seen: FxHashMap::default(),
        };
        let root = Dir::open_ambient_dir(path, ambient_authority());
        import.directory(&root.with_context(|| cannot_read(path))?, path, TreeBuilder::ROOT)?;
        Ok(import.builder)
    }

    fn directory(&mut self, dir: &Dir, path: &Path, index: TreeNodeIndex) -> Result<()> {
        if self.follow_links {
            let status = fs::metadata(path).with_context(|| cannot_read(path))?;
            let first = *self.seen.entry((status.dev(), status.ino())).or_insert(index);
            if first != index {
                self.builder.entries[index.0].content = TreeNode::Same(first);
                return Ok(());
            }
        }
        let names = dir.entries().and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>, _>>()
        });
        for name in names.with_context(|| cannot_read(path))? {
            let path = path.join(&name);
            let context = || cannot_read(&path);
            match self.entry(dir, &name, &path).with_context(context)? {
                ImportedEntry::Other(content) => {
                    self.builder.add(index, &name, content).with_context(context)?;
                }
                ImportedEntry::Directory(dir, path) => {
                    let added = self.builder.add(index, &name, TreeNode::empty_directory());
                    self.directory(&dir, &path, added.with_context(context)?)?;
                }
            }
        }
        Ok(())
    }

    fn entry(&mut self, dir: &Dir, name: &OsStr, path: &Path) -> Result<ImportedEntry> {
        let status = dir.symlink_metadata(name)?;
        if status.is_dir() {
            Ok(ImportedEntry::Directory(dir.open_dir_nofollow(name)?, path.to_owned()))
        } else if status.is_file() {
            // The file may have become a link or a pipe since the `stat`.
            let mut options = OpenOptions::new();
            options.read(true).follow(FollowSymlinks::No).nonblock(true);
            self.file(dir.open_with(name, &options)?.into_std())
        } else if !status.is_symlink() {
            Ok(ImportedEntry::Other(NOT_A_FILE))
        } else if self.follow_links {
            self.target_of_link(path)
        } else {
            Ok(ImportedEntry::Other(TreeNode::Link(dir.read_link_contents(name)?)))
        }
    }

    fn target_of_link(&mut self, link: &Path) -> Result<ImportedEntry> {
        let target = link.canonicalize()?;
        let status = fs::metadata(&target)?;
        if status.is_dir() {
            Ok(ImportedEntry::Directory(
                Dir::open_ambient_dir(&target, ambient_authority())?,
                target,
            ))
        } else if status.is_file() {
            let nonblocking = OFlags::NONBLOCK.bits().cast_signed();
            self.file(File::options().read(true).custom_flags(nonblocking).open(target)?)
        } else {
            Ok(ImportedEntry::Other(NOT_A_FILE))
        }
    }

    fn file(&mut self, mut file: File) -> Result<ImportedEntry> {
        let status = file.metadata()?;
        ensure!(status.is_file(), "it changed while it was being read");
        let executable = status.mode() & 0o111 != 0;
        let hash = self.sink.put_file(&mut file, executable)?;
        Ok(ImportedEntry::Other(TreeNode::File(hash, Kind::of_file(executable))))
    }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot import {}", path.display())
}
