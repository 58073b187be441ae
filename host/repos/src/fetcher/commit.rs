//! Finds the tree of a `"git"` root, and of a `"file"` root with the pragma `to_git`.
//!
//! A repository on this machine is read where it is, and never written to. Any other is
//! fetched into a scratch repository, of which only the commit's tree is kept.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use belljar_report::Diagnostic;
use belljar_store::{GitObjects, Hash, SymlinkPolicy, TreeBuilder};
use git2::{ErrorCode, Oid, Repository, RepositoryOpenFlags};

use super::trees::{LocatedTree, subtree};
use crate::Fetcher;
use crate::config::source::{GitCommit, resolve_path};
use crate::git::init_bare;

impl Fetcher<'_> {
    pub(super) fn commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<LocatedTree> {
        if let Some(LocatedTree { tree, repository }) = self.in_place(commit, base) {
            let tree = subtree(&GitObjects::open(&repository)?, tree, &commit.subdir)?;
            return Ok(LocatedTree { tree, repository });
        }
        let cache = self.cache()?;
        let tree = cache.lookup_or_insert(&key(commit), || {
            let mut failure = Diagnostic::new(format!("cannot fetch the commit {}", commit.id));
            self.fetch_commit_from_serve(commit.id).or_else(|cause| {
                failure.notes.extend(cause);
                let fetch = |url: &str| self.fetch_commit(commit, url, base);
                self.try_each(commit.url, &commit.mirrors, failure, fetch)
            })
        })?;
        self.cached(subtree(&cache.young.objects, tree, &commit.subdir)?)
    }

    /// Says whether the commit's tree can be had without fetching.
    pub(super) fn has_commit(&self, commit: &GitCommit<'_>, base: &Path) -> Result<bool> {
        Ok(self.in_place(commit, base).is_some() || self.cache()?.lookup(&key(commit)).is_some())
    }

    /// Finds the commit's whole tree in a repository on this machine.
    fn in_place(&self, commit: &GitCommit<'_>, base: &Path) -> Option<LocatedTree> {
        let checkout = self.settings.locations.checkouts.get(commit.url).cloned();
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
        let git = self.settings.git_inheriting(&commit.inherit);
        let fetch = |what: &str, shallow| {
            self.in_scratch(|scratch| {
                init_bare(scratch)?;
                git.fetch(scratch, &url, what, shallow)?;
                let missing = || format!("its branch {what:?} has no such commit");
                keep(scratch, tree_of(scratch, commit.id)?.with_context(missing)?)
            })
        };
        fetch(&commit.id.to_string(), true).or_else(|_| fetch(commit.branch, false))
    }

    /// Returns the tree that is committed at `path`, if that is in a git checkout.
    pub(super) fn committed(
        &self,
        path: &Path,
        links: SymlinkPolicy,
    ) -> Result<Option<LocatedTree>> {
        let path =
            path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
        let repository = match Repository::open_ext(&path, RepositoryOpenFlags::CROSS_FS, [""; 0]) {
            Err(error) if error.code() == ErrorCode::NotFound => return Ok(None),
            opened => opened.map_err(git_error).with_context(|| {
                format!("cannot open the git repository that {} is in", path.display())
            })?,
        };
        let Some(checkout) = repository.workdir() else { return Ok(None) };
        let checkout = checkout.canonicalize()?;
        let Ok(subdir) = path.strip_prefix(&checkout) else { return Ok(None) };
        let objects = GitObjects::open(&checkout)?;
        let find = || {
            let head = repository.head().and_then(|head| head.peel_to_commit());
            subtree(&objects, head.map_err(git_error)?.tree_id().to_string().parse()?, subdir)
        };
        let tree = find().with_context(|| {
            format!("\"to_git\" takes what is committed in {}", checkout.display())
        })?;
        if links == SymlinkPolicy::Keep {
            return Ok(Some(LocatedTree { tree, repository: checkout }));
        }
        self.cached(self.with_links(tree, &objects, links)?).map(Some)
    }

    /// Copies what is at `path` now into the cache.
    pub(super) fn imported(&self, path: &Path, links: SymlinkPolicy) -> Result<LocatedTree> {
        self.cached(
            self.cache()?
                .write(|writer| TreeBuilder::of_directory(path, writer)?.finish(links, writer))?,
        )
    }
}

fn key(commit: &GitCommit<'_>) -> String {
    format!("commit-{}", commit.id)
}

/// Returns the directory that `url` names, if it names one.
pub fn local_path(url: &str, base: &Path) -> Option<PathBuf> {
    let is_path = url == "." || ["/", "./", "../"].iter().any(|start| url.starts_with(start));
    let path = url.strip_prefix("file://").or(is_path.then_some(url))?;
    Some(resolve_path(base, path))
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
fn git_error(error: git2::Error) -> anyhow::Error {
    anyhow!("{}", error.message())
}
