//! The content-addressed store, and the caches beside it.
//!
//! Invariants:
//! - An object gets its name last, from bytes that were hashed as they were stored.
//! - No object is read or handed out as a file without being checked against its id.
//! - If the generation that is written to has a tree, it has everything in that tree.
//! - A record is handed out only together with every object that it refers to.
//!
//! Objects of both schemes lie side by side, and each is read as its own id says. The scheme that a
//! store is opened with names what is put into it, and has records of its own.
//!
//! Any number of processes may use one store at once, and any may be killed at any moment.

mod builder;
mod disk_monitor;
pub mod fsck;
pub mod gc;
mod git;
mod index;
mod integrity;
mod layout;
pub mod loader_cache;
mod object;
mod reserve;
pub mod root_cache;
mod staged;
mod store;
mod tree;
mod unpacked;

pub use belljar_base::fs::MAX_TREE_DEPTH;
pub use builder::{
    HashOnlySink, MAX_TREE_ENTRIES, ObjectSink, SymlinkPolicy, TreeBuilder, TreeNode,
};
pub use disk_monitor::{DiskMonitor, Headroom};
pub use git::GitObjects;
pub use index::{Record, ScannedRecord, Table};
pub use integrity::has_content;
pub use object::{Hash, Kind, Object, Scheme, UpwardLinks, leads_upwards};
pub use store::{Snapshot, Store};
pub use tree::{Tree, TreeEntry};
pub use unpacked::UnpackedDirectory;
