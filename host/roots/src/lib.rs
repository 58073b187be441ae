//! Holds the repositories of a build, and the roots that their files come from.
//!
//! Invariant: a path from a description is opened relative to its root's directory handle,
//! so it cannot lead out of that root.

mod canonical;
mod config;
mod directory;
mod entry;
mod journal;
mod repositories;
mod root;
pub mod structure;
mod tree;
pub mod watchlist;

pub use belljar_graph::RepositoryId;
pub use canonical::CanonicalDescription;
pub use config::{MainOverrides, WORKSPACE_MARKERS, find_workspace};
pub use directory::DirectoryRoot;
pub use entry::{RootEntry, RootEntryKind, RootError};
pub use journal::RootReads;
pub use repositories::{DescriptionFiles, Repositories, Repository};
pub use root::{DerivedRoot, Root, RootBacking, RootDerivation};
pub use tree::TreeRoot;
