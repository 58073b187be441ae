//! These tests start no process: a child would hold copies of the store's locks for a moment.

mod compatible;
mod damage;
mod fsck;
mod gc;
mod records;

use std::path::Path;

use belljar_store::gc::{GcMode, GcSummary, collect};
use belljar_store::{Kind, Object, Record, Scheme, Store, Table, TreeEntry};
use tempfile::TempDir;

struct BuildRoot(TempDir);

impl BuildRoot {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn open(&self) -> Store {
        Store::open(self.path()).unwrap()
    }

    fn gc(&self, mode: GcMode) -> GcSummary {
        collect(self.path(), mode, None, &|_| {}).unwrap()
    }

    fn has(&self, object: Object) -> bool {
        self.open().has(object).unwrap()
    }
}

fn file(store: &Store, content: impl AsRef<[u8]>) -> Object {
    store.put(Kind::File, content.as_ref()).unwrap()
}

fn tree(store: &Store, entries: &[(&str, Object)]) -> Object {
    let entry = |(name, object): &(&str, Object)| TreeEntry::new(name, *object);
    store.put_tree(&entries.iter().map(entry).collect::<Vec<_>>()).unwrap()
}

fn insert(store: &Store, key: &str, objects: &[Object]) -> Record {
    let record = Record { objects: objects.to_vec(), data: key.into() };
    store.insert(Table::Actions, [(key.as_bytes(), &record)]).unwrap();
    record
}

fn lookup(store: &Store, key: &str) -> Option<Record> {
    store.lookup(Table::Actions, key.as_bytes()).unwrap()
}

/// Returns bytes that no file system can compress.
fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
