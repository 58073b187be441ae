//! The trees that are made from files: archives, foreign files and distdirs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use belljar_archive as archive;
use belljar_base::parallel;
use belljar_report::Diagnostic;
use belljar_store::{
    GitObjects, Hash, HashOnlySink, Kind, ObjectSink, SymlinkPolicy, TreeBuilder, TreeNode,
};

use crate::Fetcher;
use crate::config::source::Distfile;

/// A tree, and a git repository that has all of it.
#[derive(Clone)]
pub struct LocatedTree {
    pub tree: Hash,
    pub repository: PathBuf,
}

/// A distfile as an entry of a tree.
pub struct DistfileEntry<'a> {
    pub path: &'a Path,
    pub file: &'a Distfile,
    pub kind: Kind,
}

impl Fetcher<'_> {
    pub(super) fn cached(&self, tree: Hash) -> Result<LocatedTree> {
        Ok(LocatedTree { tree, repository: self.cache()?.young.path.clone() })
    }

    pub(crate) fn archive(
        &self,
        file: &Distfile,
        subdir: &Path,
        links: SymlinkPolicy,
    ) -> Result<LocatedTree> {
        let objects = &self.cache()?.young.objects;
        let whole = self.unpacked(file, links == SymlinkPolicy::Drop)?;
        let tree =
            subtree(objects, whole, subdir).with_context(|| format!("in {:?}", file.name))?;
        self.cached(self.with_links(tree, objects, links)?)
    }

    /// Returns the tree of the whole archive. It has the links, unless the archive has entries that
    /// no tree can hold and `may_drop` allows leaving out both.
    fn unpacked(&self, file: &Distfile, may_drop: bool) -> Result<Hash> {
        let cache = self.cache()?;
        let unpack = |links| {
            let content = self.open_distfile(file)?;
            let tree = cache.write(|writer| {
                let builder =
                    archive::read(content, &mut |size, blob| writer.put_stream(size, blob))?;
                builder.finish(links, writer)
            });
            tree.with_context(|| format!("cannot unpack {:?}", file.name))
        };
        let key = archive_key(file.content);
        let complete = || cache.lookup_or_insert(&key, || unpack(SymlinkPolicy::Keep));
        if !may_drop {
            return complete();
        }
        cache.lookup_or_insert(&format!("archive-or-less-{}", file.content), || {
            complete().or_else(|error| match self.store.find(file.content, Kind::File)? {
                Some(_) => unpack(SymlinkPolicy::Drop),
                None => Err(error),
            })
        })
    }

    /// Returns what a tree in `objects` becomes when its links are dropped or resolved.
    pub(super) fn with_links(
        &self,
        tree: Hash,
        objects: &GitObjects,
        links: SymlinkPolicy,
    ) -> Result<Hash> {
        let cache = self.cache()?;
        let treatment = match links {
            SymlinkPolicy::Keep | SymlinkPolicy::RefuseUpwards => return Ok(tree),
            SymlinkPolicy::Drop => "dropped",
            SymlinkPolicy::CopyUpwards => "upwards-copied",
            SymlinkPolicy::ResolveUpwards => "upwards-resolved",
            SymlinkPolicy::ResolveAll => "resolved",
        };
        cache.lookup_or_insert(&format!("links-{treatment}-{tree}"), || {
            cache.write(|writer| {
                writer.copy_tree(tree, |hash, kind| objects.read(hash, kind))?;
                TreeBuilder::of_git_tree(objects, tree)?.finish(links, writer)
            })
        })
    }

    /// Gets the tree of these files into the cache.
    pub(crate) fn collection(&self, files: &[DistfileEntry]) -> Result<LocatedTree> {
        let cache = self.cache()?;
        let tree = collection_id(files)?;
        let make = || {
            let fetch = |placed: &DistfileEntry| self.open_distfile(placed.file).map(drop);
            parallel::try_map(self.settings.jobs(), files, fetch)?;
            cache.write(|writer| {
                for DistfileEntry { file, .. } in files {
                    let stored = writer.put_file(&mut self.open_distfile(file)?, false)?;
                    let name = &file.name;
                    ensure!(stored == file.content, "the store's copy of {name:?} is damaged");
                }
                collect(files, writer)
            })
        };
        self.cached(cache.lookup_or_insert(&format!("tree-{tree}"), make)?)
    }
}

/// Returns the key under which the cache has the tree of a whole archive.
pub fn archive_key(archive: Hash) -> String {
    format!("archive-{archive}")
}

/// Computes the id of the tree of these files, without reading them.
pub fn collection_id(files: &[DistfileEntry]) -> Result<Hash> {
    collect(files, &mut HashOnlySink)
}

fn collect(files: &[DistfileEntry], sink: &mut dyn ObjectSink) -> Result<Hash> {
    let mut builder = TreeBuilder::default();
    for DistfileEntry { path, file, kind } in files {
        let placed = builder.insert(path, TreeNode::File(file.content, *kind));
        placed.with_context(|| format!("cannot place {path:?}"))?;
    }
    builder.finish(SymlinkPolicy::Keep, sink)
}

/// Returns the directory at `subdir`, which must be normalised. No link is followed.
pub fn subtree(objects: &GitObjects, mut hash: Hash, subdir: &Path) -> Result<Hash> {
    const NAMES_SHOWN: usize = 8;
    let mut path = PathBuf::new();
    for name in subdir {
        path.push(name);
        let tree = objects.read_tree(hash)?;
        hash = match tree.get(name) {
            Some(entry) if entry.kind == Kind::Tree => entry.hash,
            Some(entry) if entry.kind == Kind::Symlink => {
                bail!("{path:?} is a link, not a directory")
            }
            Some(_) => bail!("{path:?} is a file, not a directory"),
            None if tree.submodules.iter().any(|submodule| submodule == name) => {
                let error = Diagnostic::new(format!("{path:?} is a git submodule"));
                bail!(error.help("its content is in another repository; describe that one"))
            }
            None => {
                let directories = tree.entries.iter().filter(|entry| entry.kind == Kind::Tree);
                let names: Vec<_> =
                    directories.take(NAMES_SHOWN).map(|entry| &entry.name).collect();
                let error = Diagnostic::new(format!("there is no directory {path:?}"));
                bail!(error.note(format!("in its place are directories such as {names:?}")))
            }
        };
    }
    Ok(hash)
}
