//! Computes the structure of a tree: the same names and modes, with every file empty.

use anyhow::{Result, bail, ensure};
use belljar_store::{Hash, Kind, MAX_TREE_DEPTH, Record, Scheme, Store, Table, TreeEntry};
use rustc_hash::FxHashMap;

use crate::tree::TreeRoot;

pub fn of(root: &TreeRoot, ignores_special: bool, store: &Store) -> Result<Hash> {
    if let Some(known) = known(root.hash(), ignores_special, store)? {
        return Ok(known);
    }
    let structure = StructureBuilder { root, ignores_special, store, done: FxHashMap::default() }
        .structure_of(root.hash(), 0)?;
    let record = Record::of(store.require(structure, Kind::Tree)?);
    store.insert(Table::Structures, [(&key(root.hash(), ignores_special)[..], &record)])?;
    Ok(structure)
}

/// Returns the structure of `tree`, if it has been computed before.
pub fn known(tree: Hash, ignores_special: bool, store: &Store) -> Result<Option<Hash>> {
    Ok(store.lookup_object(Table::Structures, &key(tree, ignores_special))?.map(|known| known.hash))
}

fn key(tree: Hash, ignores_special: bool) -> Vec<u8> {
    [tree.as_bytes(), &[ignores_special.into()]].concat()
}

struct StructureBuilder<'a> {
    root: &'a TreeRoot,
    ignores_special: bool,
    store: &'a Store,
    done: FxHashMap<Hash, Hash>,
}

impl StructureBuilder<'_> {
    fn structure_of(&mut self, hash: Hash, depth: usize) -> Result<Hash> {
        ensure!(depth <= MAX_TREE_DEPTH, "directories nest more than {MAX_TREE_DEPTH} deep");
        if let Some(known) = self.done.get(&hash) {
            return Ok(*known);
        }
        let tree = self.root.tree(hash)?;
        if let Some(name) = tree.submodules.first().filter(|_| !self.ignores_special) {
            bail!("{name:?} is a git submodule, whose content is not in the tree");
        }
        let mut entries = Vec::new();
        for entry in tree.entries {
            let hash = match entry.kind {
                Kind::Tree => self.structure_of(entry.hash, depth + 1)?,
                Kind::File | Kind::Executable => {
                    self.store.put_as(Scheme::Git, entry.kind, b"")?.hash
                }
                Kind::Symlink if self.ignores_special => continue,
                // A link cannot be empty, and where it leads is part of the structure.
                Kind::Symlink => self.store.require(entry.hash, entry.kind)?.hash,
            };
            entries.push(TreeEntry { hash, ..entry });
        }
        let structure = self.store.put_tree_as(Scheme::Git, &entries)?.hash;
        self.done.insert(hash, structure);
        Ok(structure)
    }
}
