//! Names stored objects by SHA-256, in ways that other programs can check.
//!
//! A file has the hash of its content, as from `sha256sum`, and a link that of its target. A tree
//! has the id that git gives it in a SHA-256 repository, which covers names, modes and links.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::Result;
use belljar_base::checksum::HashWriter;
use belljar_store::{Hash, Kind, Object, ObjectSink, Store, SymlinkPolicy, Tree, TreeBuilder};
use rustc_hash::FxHashMap;
use sha2::{Digest, Sha256};

use crate::model::{GIT_TREE, ResourceDescriptor, SHA256, key};

pub struct Sha256Digests<'a> {
    store: &'a Store,
    git_ids: FxHashMap<(Hash, Kind), Hash>,
}

impl<'a> Sha256Digests<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, git_ids: FxHashMap::default() }
    }

    pub fn describe(&mut self, Object { hash, kind, .. }: Object) -> Result<ResourceDescriptor> {
        let resource = if kind == Kind::Tree {
            let id = self.git_id(hash)?.to_string();
            let digest = [GIT_TREE, SHA256].map(|algorithm| (algorithm.to_owned(), id.clone()));
            ResourceDescriptor { digest: digest.into(), ..ResourceDescriptor::default() }
        } else {
            ResourceDescriptor::hashed(SHA256, self.hash_after("", hash, kind)?)
        };
        let kind = match kind {
            Kind::File => "file",
            Kind::Executable => "executable",
            Kind::Symlink => "link",
            Kind::Tree => "tree",
        };
        Ok(resource.with(key::KIND, kind))
    }

    /// Returns the id of a tree in a SHA-256 repository. It does not recurse, because an action can
    /// nest directories without bound.
    fn git_id(&mut self, top: Hash) -> Result<Hash> {
        let mut pending = vec![(top, Kind::Tree)];
        while let Some(node @ (hash, kind)) = pending.pop() {
            if self.git_ids.contains_key(&node) {
                continue;
            }
            if kind != Kind::Tree {
                let header = format!("blob {}\0", self.store.require(hash, kind)?.size);
                self.git_ids.insert(node, self.hash_after(&header, hash, kind)?);
                continue;
            }
            let entries = self.store.read_tree(hash)?.entries;
            let named = entries.iter().map(|entry| {
                Some((&*entry.name, *self.git_ids.get(&(entry.hash, entry.kind))?, entry.kind))
            });
            if let Some(body) = named.collect::<Option<Vec<_>>>().map(Tree::encode) {
                self.git_ids.insert(node, GitSha256Sink.put(Kind::Tree, &body)?);
            } else {
                pending.push(node);
                pending.extend(entries.iter().map(|entry| (entry.hash, entry.kind)));
            }
        }
        Ok(self.git_ids[&(top, Kind::Tree)])
    }

    fn hash_after(&self, header: &str, hash: Hash, kind: Kind) -> Result<Hash> {
        let mut hasher = HashWriter(Sha256::new_with_prefix(header));
        self.store.copy_to(hash, kind, &mut hasher)?;
        Ok(Hash::Sha256(hasher.0.finalize().into()))
    }
}

/// Returns the id that a directory would have as a tree in a SHA-256 repository.
pub fn git_id_of_directory(path: &Path) -> Result<Hash> {
    let sink = &mut GitSha256Sink;
    TreeBuilder::of_directory(path, sink)?.finish(SymlinkPolicy::Keep, sink)
}

struct GitSha256Sink;

impl ObjectSink for GitSha256Sink {
    fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Hash> {
        let tag = if kind == Kind::Tree { "tree" } else { "blob" };
        let hasher = Sha256::new_with_prefix(format!("{tag} {}\0", content.len()));
        Ok(Hash::Sha256(hasher.chain_update(content).finalize().into()))
    }

    fn put_file(&mut self, file: &mut File, _: bool) -> Result<Hash> {
        let header = format!("blob {}\0", file.metadata()?.len());
        let mut hasher = HashWriter(Sha256::new_with_prefix(header));
        io::copy(file, &mut hasher)?;
        Ok(Hash::Sha256(hasher.0.finalize().into()))
    }
}
