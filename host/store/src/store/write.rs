//! Puts objects into the store: new ones, and those that are converted to the other scheme.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use belljar_base::sparse::{SparseWriter, has_holes};
use cap_std::fs::{Dir, OpenOptions};
use rustc_hash::FxHashMap;
use rustix::fs::RenameFlags;

use super::Store;
use crate::layout::{object_path, seal};
use crate::{Hash, Kind, Object, ObjectSink, Record, Scheme, Table, Tree, TreeEntry};

/// Up to this size a file is hashed in memory first, so that a known one is not written again.
const SMALL_FILE: u64 = 1 << 20;

impl Store {
    /// Stores `content`. The entries of a tree must be in the store already.
    pub fn put(&self, kind: Kind, content: &[u8]) -> Result<Object> {
        self.put_as(self.scheme(), kind, content)
    }

    pub fn put_as(&self, scheme: Scheme, kind: Kind, content: &[u8]) -> Result<Object> {
        let object = scheme.object(kind, content);
        if self.held(object.hash, kind)? != Some(object) {
            self.write(kind, object.size, |file| {
                file.write_all(content).map(|()| Some(object.hash))
            })?;
        }
        Ok(object)
    }

    pub fn put_tree(&self, entries: &[TreeEntry]) -> Result<Object> {
        self.put_tree_as(self.scheme(), entries)
    }

    pub fn put_tree_as(&self, scheme: Scheme, entries: &[TreeEntry]) -> Result<Object> {
        let sized = entries.iter().map(|entry| match (scheme, entry.size) {
            (Scheme::Compatible, 0) => Ok((&*entry.name, self.require(entry.hash, entry.kind)?)),
            _ => Ok((&*entry.name, entry.object())),
        });
        let sized = sized.collect::<Result<Vec<_>>>()?;
        let bytes = scheme.encode_tree(sized, |link| self.read(link, Kind::Symlink))?;
        self.put_as(scheme, Kind::Tree, &bytes)
    }

    /// Encodes a tree with these entries, of which only the links need be in the store.
    pub fn encode_tree<'a>(
        &self,
        entries: impl IntoIterator<Item = (&'a OsStr, Object)>,
    ) -> Result<Vec<u8>> {
        self.scheme.encode_tree(entries, |link| self.read(link, Kind::Symlink))
    }

    /// Decodes a tree and stores the links that it has inline, so that they can be read by id.
    pub fn decode_tree(&self, scheme: Scheme, bytes: &[u8]) -> Result<Tree> {
        let tree = scheme.decode_tree(bytes);
        let tree = tree
            .with_context(|| format!("the tree {} is invalid", scheme.hash(Kind::Tree, bytes)))?;
        for target in &tree.link_targets {
            self.put_as(scheme, Kind::Symlink, target)?;
        }
        Ok(tree)
    }

    /// Stores a copy of a regular file, in bounded memory.
    pub fn put_file(&self, file: &mut File, executable: bool) -> Result<Object> {
        self.put_file_as(self.scheme(), file, executable)
    }

    fn put_file_as(&self, scheme: Scheme, file: &mut File, executable: bool) -> Result<Object> {
        const CHANGED: &str = "its size changed while it was being read";
        let status = file.metadata()?;
        let (kind, size) = (Kind::of_file(executable), status.len());
        if size > SMALL_FILE || has_holes(&status) {
            let copy = self.write(kind, size, |copy| {
                scheme.copy_and_hash_exact(kind, size, file, &mut SparseWriter::like(&status, copy))
            });
            return copy?.context(CHANGED);
        }
        let mut content = Vec::with_capacity(size as usize + 1);
        file.take(2 * SMALL_FILE).read_to_end(&mut content)?;
        ensure!((content.len() as u64) < 2 * SMALL_FILE, CHANGED);
        self.put_as(scheme, kind, &content)
    }

    /// Stores what `from` has if that is `expected`, and says whether it was. A tree is an
    /// error unless all that is in it can be had.
    pub fn put_verified(&self, expected: Object, from: &mut impl Read) -> Result<bool> {
        let Object { hash, size, kind } = expected;
        if kind != Kind::Tree {
            let written = self.write(kind, size, |file| {
                // A stream does not say whether its original had holes.
                let mut file = SparseWriter::new(file);
                let found = hash.scheme().copy_and_hash_exact(kind, size, from, &mut file)?;
                Ok(found.filter(|found| *found == hash))
            });
            return Ok(written?.is_some());
        }
        let mut bytes = Vec::new();
        if hash.scheme().copy_and_hash_exact(kind, size, from, &mut bytes)? != Some(hash) {
            return Ok(false);
        }
        let tree = self.decode_tree(hash.scheme(), &bytes)?;
        tree.refuse_submodules(hash)?;
        for TreeEntry { name, hash: inner, kind, .. } in tree.entries {
            let found = self.find(inner, kind)?;
            found.with_context(|| format!("{name:?} in the tree {hash} is not in the store"))?;
        }
        self.put_as(hash.scheme(), kind, &bytes).map(|_| true)
    }

    /// Lets `fill` write and hash a new file, and only then gives the file its name.
    /// Without a hash, the file is dropped.
    fn write(
        &self,
        kind: Kind,
        size: u64,
        fill: impl FnOnce(&mut File) -> io::Result<Option<Hash>>,
    ) -> Result<Option<Object>> {
        let name = self.scratch_name();
        let write = || {
            let mut options = OpenOptions::new();
            options.write(true).create_new(true);
            let mut file = self.scratch.dir.open_with(&name, &options)?.into_std();
            let Some(hash) = fill(&mut file)? else {
                return self.scratch.dir.remove_file(&name).map(|()| None);
            };
            seal(&file, kind)?;
            drop(file);
            let object = Object { hash, size, kind };
            self.publish(&name, object).map(|()| Some(object))
        };
        write()
            .inspect_err(|_| _ = self.scratch.dir.remove_file(&name))
            .map_err(|error| self.write_error(error))
    }

    /// Gives the scratch file `name` the name of `object`.
    fn publish(&self, name: &str, object: Object) -> io::Result<()> {
        let path = object_path(object.hash, object.kind);
        let rename = |flags| {
            self.place(&path, |young| {
                Ok(rustix::fs::renameat_with(&self.scratch.dir, name, young, &path, flags)?)
            })
        };
        // A sound copy is never replaced: making a link to it at that moment would fail.
        if rename(RenameFlags::NOREPLACE).is_err() {
            if self.young.stat(object.hash, object.kind) == Some(object)
                && self.verify(object.hash, object.kind)?
            {
                return self.scratch.dir.remove_file(name);
            }
            // A file cannot take the place of a directory.
            _ = self.young.dir.remove_dir_all(&path);
            rename(RenameFlags::empty())?;
        }
        self.integrity.mark_verified(object.hash, object.kind);
        Ok(())
    }

    /// Runs `create`, if need be again after making the directory for `path`.
    pub(super) fn place(
        &self,
        path: &Path,
        create: impl Fn(&Dir) -> io::Result<()>,
    ) -> io::Result<()> {
        match create(&self.young.dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.young.dir.create_dir_all(path.with_file_name(""))?;
                create(&self.young.dir)
            }
            outcome => outcome,
        }
    }

    /// Stores a blob, or a tree with all that is in it, under its id in the scheme `to`. Each
    /// conversion is recorded, so only new objects are read.
    pub fn convert(&self, hash: Hash, kind: Kind, to: Scheme) -> Result<Object> {
        if hash.scheme() == to {
            return self.require(hash, kind);
        }
        let (mut done, mut records) = (FxHashMap::default(), Vec::new());
        let mut steps = vec![ConvertStep::Visit(hash, kind)];
        while let Some(step) = steps.pop() {
            let (hash, object) = match step {
                ConvertStep::Visit(hash, kind) if done.contains_key(&(hash, kind)) => continue,
                ConvertStep::Visit(hash, kind) => {
                    match self.lookup_object(Table::Converted, &conversion_key(hash, kind))? {
                        Some(known) => {
                            done.insert((hash, kind), known);
                            continue;
                        }
                        None if kind == Kind::Tree => {
                            steps.extend(self.steps_for_tree(hash)?);
                            continue;
                        }
                        None => (hash, self.convert_blob(hash, kind, to)?),
                    }
                }
                ConvertStep::Put(hash, tree) => {
                    let entry = |it: TreeEntry| TreeEntry::new(it.name, done[&(it.hash, it.kind)]);
                    let entries: Vec<_> = tree.entries.into_iter().map(entry).collect();
                    (hash, self.put_tree_as(to, &entries)?)
                }
            };
            done.insert((hash, object.kind), object);
            records.push((conversion_key(hash, object.kind), Record::of(object)));
        }
        if !records.is_empty() {
            self.insert(Table::Converted, records.iter().map(|(key, record)| (&key[..], record)))?;
        }
        Ok(done[&(hash, kind)])
    }

    fn steps_for_tree(&self, hash: Hash) -> Result<Vec<ConvertStep>> {
        let tree = self.read_tree(hash)?;
        tree.refuse_submodules(hash)?;
        let visits: Vec<_> =
            tree.entries.iter().map(|it| ConvertStep::Visit(it.hash, it.kind)).collect();
        Ok([ConvertStep::Put(hash, tree)].into_iter().chain(visits).collect())
    }

    fn convert_blob(&self, hash: Hash, kind: Kind, to: Scheme) -> Result<Object> {
        // A blob that a git repository has is converted from there, so it is not stored twice.
        if let Some(content) = self.read_from_git(hash, kind)? {
            return self.put_as(to, kind, &content);
        }
        let mut file = std::fs::File::open(self.file(hash, kind)?)?;
        let object = self.put_file_as(to, &mut file, kind == Kind::Executable);
        Ok(Object { kind, ..object.with_context(|| format!("cannot rehash {hash}"))? })
    }
}

enum ConvertStep {
    Visit(Hash, Kind),
    /// Stores the tree. This step comes after those for its entries.
    Put(Hash, Tree),
}

fn conversion_key(hash: Hash, kind: Kind) -> Vec<u8> {
    [hash.as_bytes(), &[kind.letter() as u8]].concat()
}

impl ObjectSink for &Store {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash> {
        Ok(Store::put(self, kind, content)?.hash)
    }

    fn put_file(&mut self, file: &mut File, executable: bool) -> Result<Hash> {
        Ok(Store::put_file(self, file, executable)?.hash)
    }

    fn put_tree(&mut self, entries: &[TreeEntry]) -> Result<Hash> {
        Ok(Store::put_tree(self, entries)?.hash)
    }
}
