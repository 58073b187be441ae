//! The same content under the other scheme's id.

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use crate::{Hash, Kind, Object, Record, Scheme, Store, Table, Tree, TreeEntry};

enum ConvertStep {
    Visit(Hash, Kind),
    /// Stores the tree. This step comes after those for its entries.
    Put(Hash, Tree),
}

impl Store {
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
                    match self.lookup_object(Table::Converted, &key(hash, kind))? {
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
            records.push((key(hash, object.kind), Record::of(object)));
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

fn key(hash: Hash, kind: Kind) -> Vec<u8> {
    [hash.as_bytes(), &[kind.letter() as u8]].concat()
}
