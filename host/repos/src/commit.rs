//! The tree of a commit in a `"git"` repository.
//!
//! A repository on this machine is read where it is, and never written to. Any other is
//! fetched into a scratch repository, of which only the commit's tree is kept.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use belljar_report::Diagnostic;
use belljar_store::{GitObjects, Hash};
use git2::{ErrorCode, Oid, Repository};

use crate::Fetcher;
use crate::git::init_bare;
use crate::roots::{LocatedTree, subtree};
use crate::source::{GitCommit, normalise};

impl Fetcher<'_> {
    pub(crate) fn commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<LocatedTree> {
        if let Some(LocatedTree { tree, repository }) = self.in_place(commit, base) {
            let tree = subtree(&GitObjects::open(&repository)?, tree, &commit.subdir)?;
            return Ok(LocatedTree { tree, repository });
        }
        let cache = self.cache()?;
        let tree = cache.lookup_or_insert(&key(commit), || {
            let addresses = self.options.locations.addresses(commit.url, &commit.mirrors);
            let mut failure = Diagnostic::new(format!("cannot fetch the commit {}", commit.id));
            self.fetch_commit_from_serve(commit.id).or_else(|cause| {
                failure.notes.extend(cause);
                self.try_each(addresses, failure, |url| self.fetch_commit(commit, url, base))
            })
        })?;
        self.cached(subtree(&cache.young.objects, tree, &commit.subdir)?)
    }

    /// Says whether the commit's tree can be had without fetching.
    pub(crate) fn has_commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<bool> {
        Ok(self.in_place(commit, base).is_some() || self.cache()?.lookup(&key(commit)).is_some())
    }

    /// Finds the commit's whole tree in a repository on this machine.
    fn in_place(&self, commit: &GitCommit<'_>, base: &Path) -> Option<LocatedTree> {
        let checkout = self.options.locations.checkouts.get(commit.url).cloned();
        checkout.into_iter().chain(local_path(commit.url, base)).find_map(|repository| {
            Some(LocatedTree { tree: tree_of(&repository, commit.id).ok()??, repository })
        })
    }

    fn fetch_commit(&self, commit: &GitCommit<'_>, url: &str, base: &Path) -> Result<Hash> {
        let keep = |path: &Path, tree| {
            self.cache()?.copy_tree(tree, &GitObjects::open(path)?).map(|()| tree)
        };
        // Git itself also reads bundles, and formats that the library does not know.
        let local = local_path(url, base);
        if let Some((path, Ok(tree))) = local.as_ref().map(|path| (path, tree_of(path, commit.id)))
        {
            return keep(path, tree.context("it has no such commit")?);
        }
        let url = local.map_or(url.into(), |path| path.to_string_lossy().into_owned());
        let git = self.options.git_inheriting(&commit.inherit);
        let fetch = |what: &str, shallow| {
            self.in_scratch(|scratch| {
                init_bare(scratch)?;
                git.fetch(scratch, &url, what, shallow)?;
                let tree = tree_of(scratch, commit.id)?;
                keep(
                    scratch,
                    tree.with_context(|| format!("its branch {what:?} has no such commit"))?,
                )
            })
        };
        fetch(&commit.id.to_string(), true).or_else(|_| fetch(commit.branch, false))
    }
}

fn key(commit: &GitCommit<'_>) -> String {
    format!("commit-{}", commit.id)
}

/// Returns the directory that `url` names, if it names one.
pub fn local_path(url: &str, base: &Path) -> Option<PathBuf> {
    let is_path = url == "." || ["/", "./", "../"].iter().any(|start| url.starts_with(start));
    let path = url.strip_prefix("file://").or(is_path.then_some(url))?;
    Some(normalise(&base.join(path)))
}

pub fn tree_of(repository: &Path, commit: Hash) -> Result<Option<Hash>> {
    let repository = Repository::open(repository).map_err(git_error)?;
    match repository.find_commit(Oid::from_bytes(commit.as_bytes())?) {
        Ok(commit) => Ok(Some(commit.tree_id().to_string().parse()?)),
        Err(error) if error.code() == ErrorCode::NotFound => Ok(None),
        Err(error) => Err(git_error(error)),
    }
}

/// Converts an error of libgit2, leaving out its class and code.
pub fn git_error(error: git2::Error) -> anyhow::Error {
    anyhow!("{}", error.message())
}
