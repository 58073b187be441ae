//! Finds the tree of a `"git"` root, and of a `"file"` root with the pragma `to_git`.
//!
//! A repository on this machine is read where it is, and never written to. Any other is
//! fetched into a scratch repository, of which only the commit's tree is kept.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use belljar_report::{Diagnostic, Level};
use belljar_store::{GitObjects, Hash, SymlinkPolicy, TreeBuilder};

use super::trees::{LocatedTree, subtree};
use crate::Fetcher;
use crate::config::source::{GitCommit, absolute_url, local_path};
use crate::git::{GitCheckout, GitDirectory, GitProgram, init_bare_for};

impl Fetcher<'_> {
    pub(super) fn commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<LocatedTree> {
        if let Some(LocatedTree { tree, repository }) = self.in_place(commit, base) {
            let tree = subtree(&GitObjects::open(&repository)?, tree, &commit.subdir)?;
            return Ok(LocatedTree { tree, repository });
        }
        let cache = self.cache()?;
        let tree = cache.lookup_or_insert(&commit_key(commit.id), || {
            let mut failure = Diagnostic::new(format!("cannot fetch the commit {}", commit.id));
            if let Some(tree) = self.fetch_commit_from_serve(commit.id, &mut failure.notes) {
                return Ok(tree);
            }
            let fetch = |url: &str| self.fetch_commit(commit, url, base);
            self.try_each(commit.url, &commit.mirrors, failure, fetch)
        })?;
        self.cached(subtree(&cache.young.objects, tree, &commit.subdir)?)
    }

    /// Says whether the commit's tree can be had without fetching.
    pub(super) fn has_commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<bool> {
        Ok(self.in_place(commit, base).is_some()
            || self.cache()?.lookup(&commit_key(commit.id)).is_some())
    }

    /// Finds the commit's whole tree in a repository on this machine.
    fn in_place(&self, commit: &GitCommit<'_>, base: &Path) -> Option<LocatedTree> {
        let checkout = self.settings.locations.checkouts.get(commit.url).cloned();
        checkout.into_iter().chain(local_path(commit.url, base)).find_map(|repository| {
            let objects = GitObjects::open(&repository).ok()?;
            let tree = objects.tree_of_commit(commit.id).ok()??;
            if objects.is_partial_clone() {
                objects.check_complete(subtree(&objects, tree, &commit.subdir).ok()?).ok()?;
            }
            Some(LocatedTree { tree, repository })
        })
    }

    fn fetch_commit(&self, commit: &GitCommit<'_>, url: &str, base: &Path) -> Result<Hash> {
        // Whatever this cannot read is left to git, which also knows bundles and newer formats.
        if let Some(Ok(Some(tree))) =
            local_path(url, base).map(|it| self.copy_commit(&it, commit.id))
        {
            return Ok(tree);
        }
        let url = absolute_url(url, base);
        let git = self.settings.git_inheriting(&commit.inherit);
        let fetch = |what: &str, shallow| {
            self.in_scratch(|scratch| {
                init_bare_for(scratch, commit.id)?;
                git.fetch(scratch, &url, what, shallow)?;
                let missing = || format!("its branch {what:?} has no such commit");
                match commit.id {
                    Hash::Git(_) => self.copy_commit(scratch, commit.id)?.with_context(missing),
                    Hash::Sha256(_) => {
                        let at = GitDirectory::Scratch(scratch);
                        let tree = git.resolve(at, &format!("{}^{{commit}}^{{tree}}", commit.id));
                        self.converted(&git, at, tree.ok().with_context(missing)?)
                    }
                }
            })
        };
        fetch(&commit.id.to_string(), true).or_else(|_| fetch(commit.branch, false))
    }

    /// Copies the commit's tree into the cache, if the repository has the commit.
    fn copy_commit(&self, repository: &Path, commit: Hash) -> Result<Option<Hash>> {
        let objects = GitObjects::open(repository)?;
        let Some(tree) = objects.tree_of_commit(commit)? else { return Ok(None) };
        self.cache()?.copy_tree(tree, &objects).map(|()| Some(tree))
    }

    /// Copies a tree in git's SHA-256 format into the cache, and returns the id that it has there.
    fn converted(&self, git: &GitProgram, at: GitDirectory, tree: Hash) -> Result<Hash> {
        let cache = self.cache()?;
        cache.lookup_or_insert(&format!("sha256-tree-{tree}"), || {
            cache.write(|writer| {
                let put = &mut |size, blob: &mut dyn Read| writer.put_stream(size, blob);
                git.read_sha256_tree(at, tree, put)?.finish(SymlinkPolicy::Keep, writer)
            })
        })
    }

    /// Returns the tree that is committed at `path`, if that is in a git checkout.
    pub(super) fn committed(
        &self,
        path: &Path,
        links: SymlinkPolicy,
    ) -> Result<Option<LocatedTree>> {
        let path =
            path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
        let git = self.settings.git_inheriting(&[]);
        let checkout = GitCheckout::around(&path, &git).with_context(|| {
            format!("cannot open the git repository that {} is in", path.display())
        })?;
        let Some(checkout) = checkout else { return Ok(None) };
        let find = || match checkout.head_tree()? {
            whole @ Hash::Git(_) => {
                let tree = subtree(&GitObjects::open(&checkout.top)?, whole, &checkout.subdir)?;
                Ok(LocatedTree { tree, repository: checkout.top.clone() })
            }
            Hash::Sha256(_) => {
                let at = GitDirectory::Checkout(&path);
                let tree = git.resolve(at, "HEAD:./").ok();
                let tree =
                    tree.with_context(|| format!("there is no directory {:?}", checkout.subdir))?;
                self.cached(self.converted(&git, at, tree)?)
            }
        };
        let found = find().with_context(|| {
            format!("\"to_git\" takes what is committed in {}", checkout.top.display())
        })?;
        self.warn_of_changes(&checkout);
        if links == SymlinkPolicy::Keep {
            return Ok(Some(found));
        }
        let objects = GitObjects::open(&found.repository)?;
        self.cached(self.with_links(found.tree, &objects, links)?).map(Some)
    }

    fn warn_of_changes(&self, checkout: &GitCheckout) {
        let top = checkout.top.display();
        let changed = checkout.changed_files().unwrap_or_else(|error| {
            self.log.message(Level::Debug, &format!("Cannot look for changes in {top}: {error:#}"));
            Vec::new()
        });
        let files = match &changed[..] {
            [] => return,
            [only] => format!("{only:?}"),
            [first, others @ ..] => format!("{first:?} and {} more", others.len()),
        };
        self.log.warn(&format!(
            "\"to_git\" takes what is committed in {top}, without the changes to {files}"
        ));
    }

    /// Copies what is at `path` now into the cache.
    pub(super) fn imported(&self, path: &Path, links: SymlinkPolicy) -> Result<LocatedTree> {
        self.cached(
            self.cache()?
                .write(|writer| TreeBuilder::of_directory(path, writer)?.finish(links, writer))?,
        )
    }
}

/// Returns the key under which the cache has the tree of a commit.
pub fn commit_key(commit: Hash) -> String {
    format!("commit-{commit}")
}
