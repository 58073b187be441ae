//! Finds objects in any generation or repository, and verifies them as they are read.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use belljar_base::path;
use belljar_base::sparse::SparseWriter;

use super::Store;
use crate::integrity::has_content;
use crate::layout::object_path;
use crate::{Hash, Kind, Object, Scheme, Tree, root_cache};

enum PromoteStep {
    Visit(Hash, Kind),
    /// Stores the tree. This step comes after those for its entries.
    Put(Hash, Vec<u8>),
}

impl Store {
    /// Returns the object if any generation or repository has it, after promoting it to the
    /// youngest generation with all that is in it.
    pub fn find(&self, hash: Hash, kind: Kind) -> Result<Option<Object>> {
        if kind == Kind::Tree {
            return self.promote_tree(hash);
        }
        match self.held(hash, kind)? {
            None => self.promote_blob(hash, kind),
            held => Ok(held),
        }
    }

    /// Says whether [`find`](Self::find) finds the object with this very size.
    pub fn has(&self, object: Object) -> Result<bool> {
        let found = self.find(object.hash, object.kind)?;
        if found.is_some_and(|found| found != object) {
            // Either the caller is wrong or the copy is damaged. Hashing it drops a damaged one.
            _ = self.file(object.hash, object.kind);
        }
        Ok(found == Some(object))
    }

    /// Says whether the store has a blob with the right content. A damaged copy is dropped, for a
    /// caller that can replace it and so has no need to start over.
    pub fn has_intact(&self, hash: Hash, kind: Kind) -> Result<bool> {
        Ok(self.find(hash, kind)?.is_some() && self.verify(hash, kind)?)
    }

    pub fn require(&self, hash: Hash, kind: Kind) -> Result<Object> {
        self.find(hash, kind)?.ok_or_else(|| self.report_missing(hash, kind))
    }

    /// Returns the path of an object, after verifying its content. The file may be read and linked
    /// to, but never changed.
    pub fn file(&self, hash: Hash, kind: Kind) -> Result<PathBuf> {
        self.require(hash, kind)?;
        if !self.verify(hash, kind)? {
            return Err(self.report_damaged(hash, kind));
        }
        Ok(self.young.path.join(object_path(hash, kind)))
    }

    /// Works like [`file`](Self::file), for a caller that checks the content in its own way.
    pub fn unverified_file(&self, hash: Hash, kind: Kind) -> Result<Option<PathBuf>> {
        Ok(self.find(hash, kind)?.map(|_| self.young.path.join(object_path(hash, kind))))
    }

    /// Copies an object's content, and fails afterwards if that does not match its id. A caller
    /// that cannot take bytes back verifies them first, with [`file`](Self::file).
    pub fn copy_to(&self, hash: Hash, kind: Kind, to: &mut impl Write) -> Result<()> {
        let size = self.require(hash, kind)?.size;
        let file = self.young.open(&object_path(hash, kind))?;
        let mut file = file.ok_or_else(|| self.report_missing(hash, kind))?;
        let found = match hash.scheme().copy_and_hash_exact(kind, size, &mut file, to) {
            // The error may be the disk's and not the writer's.
            Err(_) if !self.verify(hash, kind)? => None,
            found => found?,
        };
        if found != Some(hash) {
            self.remove_copies(hash, kind);
            return Err(self.report_damaged(hash, kind));
        }
        Ok(())
    }

    /// Works like [`copy_to`](Self::copy_to) on an empty file, which stays sparse if the object is.
    pub fn copy_to_file(&self, hash: Hash, kind: Kind, to: &File) -> Result<()> {
        self.require(hash, kind)?;
        let stored = self.young.path.join(object_path(hash, kind)).metadata();
        let stored = stored.map_err(|_| self.report_missing(hash, kind))?;
        self.copy_to(hash, kind, &mut SparseWriter::like(&stored, to))
    }

    pub fn read(&self, hash: Hash, kind: Kind) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        self.copy_to(hash, kind, &mut content)?;
        Ok(content)
    }

    /// Reads one level of a tree. Its entries are not promoted, and only [`find`](Self::find) tells
    /// whether all of them are still there.
    pub fn read_tree(&self, hash: Hash) -> Result<Tree> {
        if let Some(bytes) = self.integrity.small_tree(hash) {
            return self.decode_tree(hash.scheme(), &bytes);
        }
        let bytes = self.peek_tree(hash)?.ok_or_else(|| self.report_missing(hash, Kind::Tree))?;
        self.integrity.keep_if_small(hash, &bytes);
        self.decode_tree(hash.scheme(), &bytes)
    }

    /// Lists the files, links and empty directories of an object that lies at `path`, in no order.
    /// A directory stays whole if a name in it is not text.
    pub fn leaves(
        &self,
        path: &str,
        top: Object,
    ) -> impl Iterator<Item = Result<(String, Object)>> {
        let mut pending = vec![(path.to_owned(), top)];
        let mut next = move || {
            while let Some((at, object)) = pending.pop() {
                let is_tree = object.kind == Kind::Tree;
                let entries = if is_tree { self.read_tree(object.hash)?.entries } else { vec![] };
                if entries.is_empty() || entries.iter().any(|it| it.name.to_str().is_none()) {
                    return Ok(Some((at, object)));
                }
                for entry in entries {
                    let inner = path::join(&at, &entry.name.to_string_lossy());
                    pending.push((inner, self.require(entry.hash, entry.kind)?));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || next().transpose())
    }

    /// Returns the bytes of a tree, whether or not its entries are available.
    pub fn peek_tree(&self, hash: Hash) -> Result<Option<Vec<u8>>> {
        let read = |mut file: File| {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).ok().map(|_| bytes)
        };
        let mut copies = self.same_bytes(hash, Kind::Tree).filter_map(read);
        match copies.find(|bytes| hash.is_id_of(Kind::Tree, bytes)) {
            Some(bytes) => Ok(Some(bytes)),
            None => {
                // A copy whose bytes are wrong must not stay.
                self.verify(hash, Kind::Tree)?;
                self.read_from_git(hash, Kind::Tree)
            }
        }
    }

    /// Opens the files, in any generation, whose name says that they have the object's bytes.
    fn same_bytes(&self, hash: Hash, kind: Kind) -> impl Iterator<Item = File> {
        let kinds: &[Kind] = match (hash.scheme(), kind) {
            (Scheme::Git, Kind::Tree) => &[Kind::Tree],
            (Scheme::Git, _) => &[Kind::File, Kind::Executable],
            (Scheme::Compatible, _) => &[Kind::Tree, Kind::File, Kind::Executable],
        };
        self.generations().flat_map(move |generation| {
            let open = move |kind: &Kind| generation.open(&object_path(hash, *kind)).ok()?;
            kinds.iter().filter_map(open)
        })
    }

    /// Brings a tree into the youngest generation, each directory after what is in it.
    fn promote_tree(&self, root: Hash) -> Result<Option<Object>> {
        if let Some(whole) = self.held_complete(root)? {
            return Ok(Some(whole));
        }
        let mut steps = vec![PromoteStep::Visit(root, Kind::Tree)];
        while let Some(step) = steps.pop() {
            let is_there = match step {
                PromoteStep::Put(hash, bytes) => {
                    self.put_as(hash.scheme(), Kind::Tree, &bytes)?;
                    self.integrity.mark_complete(hash);
                    true
                }
                PromoteStep::Visit(hash, Kind::Tree) => {
                    self.held_complete(hash)?.is_some() || self.enter(hash, &mut steps)?
                }
                PromoteStep::Visit(hash, kind) => self.find(hash, kind)?.is_some(),
            };
            if !is_there {
                self.remove_unfinished(steps);
                self.report_hole_in_root(root);
                return Ok(None);
            }
        }
        Ok(self.held(root, Kind::Tree)?)
    }

    /// Adds the steps for a tree, if it can be read.
    fn enter(&self, hash: Hash, steps: &mut Vec<PromoteStep>) -> Result<bool> {
        let Some(bytes) = self.peek_tree(hash)? else { return Ok(false) };
        let tree = self.decode_tree(hash.scheme(), &bytes)?;
        tree.refuse_submodules(hash)?;
        steps.push(PromoteStep::Put(hash, bytes));
        steps.extend(tree.entries.iter().map(|entry| PromoteStep::Visit(entry.hash, entry.kind)));
        Ok(true)
    }

    /// Removes the trees that were being promoted when an entry turned out missing. The youngest
    /// generation can have them only if all reads are verified: otherwise they are not entered.
    fn remove_unfinished(&self, steps: Vec<PromoteStep>) {
        if !self.integrity.verifies_all_reads() {
            return;
        }
        for step in steps {
            if let PromoteStep::Put(hash, _) = step {
                self.young.remove(&object_path(hash, Kind::Tree));
            }
        }
    }

    /// The cache of roots has all that is in its trees, unless it is damaged.
    fn report_hole_in_root(&self, tree: Hash) {
        for git in self.repositories.read().iter() {
            if matches!(git.find(tree, Kind::Tree), Ok(Some(_))) {
                self.report_unreadable(git.path(), anyhow!("the tree {tree} lacks an entry"));
            }
        }
    }

    fn promote_blob(&self, hash: Hash, kind: Kind) -> Result<Option<Object>> {
        let path = object_path(hash, kind);
        for generation in self.older.iter().filter(|older| older.stat(hash, kind).is_some()) {
            // This fails if another process was quicker, which is just as good.
            _ = self.place(&path, |young| generation.dir.hard_link(&path, young, &path));
            if let Some(object) = self.held(hash, kind)? {
                return Ok(Some(object));
            }
        }
        // If no link could be made, the bytes are copied, from a file of any kind that has them.
        for mut file in self.same_bytes(hash, kind) {
            let object = Object { hash, size: file.metadata()?.len(), kind };
            if self.put_verified(object, &mut file)? {
                return Ok(Some(object));
            }
        }
        // A copy of another kind that is still here is damaged. Dropping it lets a build remake it.
        for other in [Kind::File, Kind::Executable] {
            if self.young.stat(hash, other).is_some() && !self.verify(hash, other)? {
                _ = self.report_damaged(hash, other);
            }
        }
        let content = self.read_from_git(hash, kind)?;
        content.map(|content| self.put_as(hash.scheme(), kind, &content)).transpose()
    }

    pub(super) fn read_from_git(&self, hash: Hash, kind: Kind) -> Result<Option<Vec<u8>>> {
        if hash.is_id_of(kind, b"") {
            return Ok(Some(Vec::new()));
        }
        let mut failure = None;
        for git in self.repositories.read().iter() {
            match git.read(hash, kind) {
                Ok(None) => {}
                Ok(content) => return Ok(content),
                Err(error) => failure = failure.or(Some((git.clone(), error))),
            }
        }
        failure.map_or(Ok(None), |(git, error)| Err(self.report_unreadable(git.path(), error)))
    }

    /// Returns an error that a git repository has given. If the repository belongs to the cache of
    /// roots, the error counts as damage, and the next set-up repairs it.
    pub fn report_unreadable(&self, repository: &Path, error: anyhow::Error) -> anyhow::Error {
        if !root_cache::is_generation(repository) {
            return error;
        }
        root_cache::mark_damaged(repository);
        let cause = format!("the cache of roots is damaged: {error:#}");
        self.integrity.first_damage.get_or_init(|| cause.clone());
        anyhow!("{cause}; the next set-up repairs it")
    }

    /// Describes the first object that turned out damaged or missing, unless all reads are verified
    /// already. Work that has failed since is worth retrying after
    /// [`verify_all_reads`](Self::verify_all_reads).
    pub fn first_damage(&self) -> Option<&str> {
        let damage = self.integrity.first_damage.get()?;
        (!self.integrity.verifies_all_reads()).then_some(damage.as_str())
    }

    /// Makes every later look-up hash the content of what it finds.
    pub fn verify_all_reads(&self) {
        self.integrity.verify_all_reads();
    }

    /// Returns the object if the youngest generation has it. A tree's entries are not checked.
    pub(super) fn held(&self, hash: Hash, kind: Kind) -> io::Result<Option<Object>> {
        match self.young.stat(hash, kind) {
            Some(_) if self.integrity.verifies_all_reads() && !self.verify(hash, kind)? => Ok(None),
            held => Ok(held),
        }
    }

    /// Returns the tree if the youngest generation can be trusted to have all that is in it.
    fn held_complete(&self, tree: Hash) -> io::Result<Option<Object>> {
        if self.integrity.trusts_entries_of(tree) { self.held(tree, Kind::Tree) } else { Ok(None) }
    }

    /// Says whether the youngest generation's copy has the right content, and removes it if not.
    pub(super) fn verify(&self, hash: Hash, kind: Kind) -> io::Result<bool> {
        if self.integrity.is_verified(hash, kind) {
            return Ok(true);
        }
        let opened = self.young.open_with_size(&object_path(hash, kind))?;
        let Some((file, size)) = opened else { return Ok(false) };
        // The size is the file's own, so `take` hides nothing. It saves the read that finds the end.
        let is_sound = has_content(size, &mut file.take(size), hash, kind)?;
        if is_sound {
            self.integrity.mark_verified(hash, kind);
        } else {
            self.remove_copies(hash, kind);
        }
        Ok(is_sound)
    }

    /// Removes an object from every generation, since they usually link to the same file.
    fn remove_copies(&self, hash: Hash, kind: Kind) {
        for generation in self.generations() {
            generation.remove(&object_path(hash, kind));
        }
    }

    fn report_missing(&self, hash: Hash, kind: Kind) -> anyhow::Error {
        let noun = if kind == Kind::Tree { "tree" } else { "blob" };
        self.report_loss(hash, kind, format!("the {noun} {hash} is not in the store"))
    }

    fn report_damaged(&self, hash: Hash, kind: Kind) -> anyhow::Error {
        self.report_loss(hash, kind, format!("the store's copy of {hash} was damaged"))
    }

    fn report_loss(&self, hash: Hash, kind: Kind, cause: String) -> anyhow::Error {
        self.young.remove_ancestors(&mut self.young.parent_trees(), object_path(hash, kind));
        self.remove_snapshots();
        self.integrity.first_damage.get_or_init(|| cause.clone());
        anyhow!("{cause}; if a build made it, build again")
    }
}
