//! The tree of a `"file"` repository with the pragma `to_git`.

use std::path::Path;

use anyhow::{Context, Result};
use belljar_store::{GitObjects, SymlinkPolicy, TreeBuilder};
use git2::{ErrorCode, Repository, RepositoryOpenFlags};

use crate::Fetcher;
use crate::commit::git_error;
use crate::roots::{LocatedTree, subtree};

impl Fetcher<'_> {
    /// Returns the tree that is committed at `path`, if that is in a git checkout.
    pub(crate) fn committed(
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
    pub(crate) fn imported(&self, path: &Path, links: SymlinkPolicy) -> Result<LocatedTree> {
        self.cached(
            self.cache()?
                .write(|writer| TreeBuilder::of_directory(path, writer)?.finish(links, writer))?,
        )
    }
}
