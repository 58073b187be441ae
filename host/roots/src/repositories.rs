//! Holds the repositories of a build, and answers what concerns all of their roots.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use belljar_base::key::KeyEncoder;
use belljar_graph::RepositoryId;

use crate::journal::{RootRead, RootReads};
use crate::root::Root;

pub struct Repository {
    /// This is the global name.
    pub name: String,
    pub workspace: Arc<Root>,
    pub targets: DescriptionFiles,
    pub rules: DescriptionFiles,
    pub expressions: DescriptionFiles,
    /// The bindings map open names to global names, which need not be defined as long as they are
    /// not used.
    pub bindings: BTreeMap<String, String>,
}

/// This says where one kind of description is: in each module of the root, in the file of this
/// name.
pub struct DescriptionFiles {
    pub root: Arc<Root>,
    pub file_name: String,
}

impl Repository {
    pub fn roots(&self) -> [&Arc<Root>; 4] {
        [&self.workspace, &self.targets.root, &self.rules.root, &self.expressions.root]
    }

    fn fingerprint(&self) -> [u8; 32] {
        let Self { name, workspace: _, targets, rules, expressions, bindings } = self;
        KeyEncoder::new("repository")
            .field(name)
            .list(self.roots().map(|root| root.fingerprint()))
            .list([targets, rules, expressions].map(|files| &files.file_name))
            .list(bindings.iter().flat_map(|(open, global)| [open, global]))
            .finish()
    }
}

pub struct Repositories {
    /// The repositories are sorted by name.
    pub(crate) all: Vec<Repository>,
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

    /// Returns `start` and all that its bindings lead to, depth first and in the order of the open
    /// names.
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

    /// Returns the directories of all roots that are on the file system.
    pub fn directories(&self) -> BTreeSet<PathBuf> {
        let roots = self.all.iter().flat_map(Repository::roots);
        roots
            .filter_map(|root| root.directory())
            .map(|directory| directory.path().to_owned())
            .collect()
    }

    /// Takes all that has been read so far.
    pub fn take_reads(&self, jobs: usize) -> RootReads {
        let mut reads = Vec::new();
        for (number, root) in (0..).zip(self.all.iter().flat_map(Repository::roots)) {
            let Some(directory) = root.directory() else { continue };
            reads.extend(root.journal.take().into_iter().map(|read| (number, directory, read)));
        }
        let stamp = |(number, directory, read): (_, _, RootRead)| (number, read.stamped(directory));
        belljar_base::parallel::map(jobs, reads, stamp)
    }

    /// Returns whether each read would come out the same now.
    pub fn still_hold(&self, reads: &RootReads, jobs: usize) -> bool {
        let roots: Vec<_> = self.all.iter().flat_map(Repository::roots).collect();
        let holds = |(number, read): &(u32, RootRead)| {
            let directory = roots.get(*number as usize).and_then(|root| root.directory());
            directory.is_some_and(|directory| read.holds_in(directory))
        };
        belljar_base::parallel::map(jobs, reads, holds).into_iter().all(|holds| holds)
    }

    /// Hashes all about the repositories that an analysis can depend on, apart from its reads.
    pub fn fingerprint(&self) -> [u8; 32] {
        KeyEncoder::new("repositories 1")
            .list(self.all.iter().map(Repository::fingerprint))
            .finish()
    }
}

impl std::ops::Index<RepositoryId> for Repositories {
    type Output = Repository;

    fn index(&self, id: RepositoryId) -> &Repository {
        &self.all[id.index()]
    }
}

#[cfg(test)]
mod tests {
    use belljar_store::{Kind, Object};

    use super::*;
    use crate::directory::DirectoryRoot;
    use crate::root::RootBacking;

    #[test]
    fn the_fingerprint_is_pinned() {
        let directory = DirectoryRoot::new("where".as_ref(), "/no".as_ref(), None);
        let tree = Object::of(Kind::Tree, b"").hash;
        let absent = Root::new(RootBacking::Unavailable("absent".into(), Some(tree)), true);
        let [targets, rules, expressions] = ["T", "R", "E"]
            .map(|name| DescriptionFiles { root: absent.clone(), file_name: name.into() });
        let repository = Repository {
            name: "main".into(),
            workspace: Root::new(RootBacking::Directory(directory), false),
            targets,
            rules,
            expressions,
            bindings: [("open".into(), "global".into())].into(),
        };
        let repositories = Repositories {
            all: vec![repository],
            main: RepositoryId(0),
            working_directory: "/no".into(),
        };
        assert_eq!(
            hex::encode(repositories.fingerprint()),
            "821de563dfec3873f70ff5292ee2b0603ac9e1700edc4d1dfb15465cb395bb80"
        );
    }
}
