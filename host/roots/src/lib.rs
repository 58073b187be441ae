//! The repositories of a build, and the roots that their files come from.
//!
//! Invariant: a path from a description is opened relative to its root's directory handle,
//! so it cannot lead out of that root.

mod canonical;
mod check;
mod config;
mod directory;
mod journal;
mod root;
pub mod structure;
mod tree;
pub mod watchlist;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

pub use belljar_graph::RepositoryId;
pub use canonical::CanonicalDescription;
pub use config::{Overrides, WORKSPACE_MARKERS, find_workspace};
pub use journal::Reads;
pub use root::{Backing, Derivation, Derived, Entry, EntryKind, Root, RootError};
pub use tree::TreeRoot;

pub struct Repository {
    /// The global name.
    pub name: String,
    pub workspace: Arc<Root>,
    pub targets: Descriptions,
    pub rules: Descriptions,
    pub expressions: Descriptions,
    /// From open names to global names, which need not be defined as long as they are not used.
    pub bindings: BTreeMap<String, String>,
}

/// Where one kind of description is: in each module, the file of this name.
pub struct Descriptions {
    pub root: Arc<Root>,
    pub file_name: String,
}

impl Repository {
    pub fn roots(&self) -> [&Arc<Root>; 4] {
        [&self.workspace, &self.targets.root, &self.rules.root, &self.expressions.root]
    }
}

pub struct Repositories {
    /// Sorted by name.
    all: Vec<Repository>,
    pub main: RepositoryId,
    /// Messages name files as they are reached from here.
    pub working_directory: PathBuf,
}

impl Repositories {
    pub fn get(&self, id: RepositoryId) -> Option<&Repository> {
        self.all.get(id.index())
    }

    pub fn find(&self, name: &str) -> Option<RepositoryId> {
        let index =
            self.all.binary_search_by(|repository| repository.name.as_str().cmp(name)).ok()?;
        Some(RepositoryId(index as u32))
    }

    pub fn names(&self) -> Vec<String> {
        self.all.iter().map(|repository| repository.name.clone()).collect()
    }

    /// `start` and all that its bindings lead to, depth first and in the order of the open names.
    pub fn reachable(&self, start: RepositoryId) -> Vec<RepositoryId> {
        let (mut order, mut seen, mut stack) = (Vec::new(), BTreeSet::new(), vec![start]);
        while let Some(id) = stack.pop() {
            if seen.insert(id) {
                order.push(id);
                stack.extend(self[id].bindings.values().rev().filter_map(|name| self.find(name)));
            }
        }
        order
    }

    /// Lets the store find objects in the git repositories of all workspace roots, read or not.
    pub fn offer_git_objects(&self) {
        for tree in self.all.iter().filter_map(|repository| repository.workspace.as_tree()) {
            // A repository that cannot be opened matters only if something is then missing.
            _ = tree.git();
        }
    }

    /// The directories of all roots that are on the file system.
    pub fn directories(&self) -> BTreeSet<PathBuf> {
        let roots = self.all.iter().flat_map(Repository::roots);
        roots
            .filter_map(|root| root.directory())
            .map(|directory| directory.path().to_owned())
            .collect()
    }
}

impl std::ops::Index<RepositoryId> for Repositories {
    type Output = Repository;

    fn index(&self, id: RepositoryId) -> &Repository {
        &self.all[id.index()]
    }
}
