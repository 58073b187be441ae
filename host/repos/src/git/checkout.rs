//! The checkout that a directory is in, for the pragma `to_git`.
//!
//! Invariant: a checkout is never written to, and no command that its own settings name is run.
//! They may have come with the project, in an archive.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use belljar_store::Hash;
use git2::{ErrorCode, IndexEntryExtendedFlag, Repository, RepositoryOpenFlags, StatusOptions};

use super::{GitDirectory, GitProgram, as_path, parse_id};

pub struct GitCheckout<'a> {
    pub top: PathBuf,
    /// The directory is at this path below the top.
    pub subdir: PathBuf,
    reader: CheckoutReader<'a>,
}

enum CheckoutReader<'a> {
    /// libgit2 starts no process, and works where git is not installed.
    Library(Repository),
    /// The program knows every format, and has the last word on whose checkouts are safe.
    Program(&'a GitProgram),
}

impl<'a> GitCheckout<'a> {
    /// Finds the checkout that `directory` is in, which must be canonical.
    pub fn around(directory: &Path, git: &'a GitProgram) -> Result<Option<Self>> {
        let opened = Repository::open_ext(directory, RepositoryOpenFlags::CROSS_FS, [""; 0]);
        let (top, reader) = match opened {
            Ok(repository) => match repository.workdir() {
                Some(top) => (top.to_owned(), CheckoutReader::Library(repository)),
                None => return Ok(None),
            },
            Err(error) if error.code() == ErrorCode::NotFound => return Ok(None),
            Err(_) => {
                let at = GitDirectory::Checkout(directory);
                let top = git.line(at, &["rev-parse", "--show-toplevel"])?;
                (top.into(), CheckoutReader::Program(git))
            }
        };
        let top = top.canonicalize()?;
        let subdir = directory.strip_prefix(&top).ok().map(Path::to_owned);
        Ok(subdir.map(|subdir| Self { top, subdir, reader }))
    }

    /// Returns the whole tree of `HEAD`, in the repository's own format.
    pub fn head_tree(&self) -> Result<Hash> {
        match &self.reader {
            CheckoutReader::Library(repository) => {
                let head = repository.head().and_then(|head| head.peel_to_commit());
                parse_id(
                    &head.map_err(|error| anyhow!("{}", error.message()))?.tree_id().to_string(),
                )
            }
            CheckoutReader::Program(git) => {
                let tree = git.resolve(GitDirectory::Checkout(&self.top), "HEAD^{tree}");
                tree.context("HEAD is not a commit")
            }
        }
    }

    /// Lists the tracked files in the directory that differ from `HEAD`, as paths from the top.
    pub fn changed_files(&self) -> Result<Vec<PathBuf>> {
        match &self.reader {
            CheckoutReader::Library(repository) => changed_by_library(repository, &self.subdir),
            CheckoutReader::Program(git) => changed_by_program(git, &self.top.join(&self.subdir)),
        }
    }
}

fn changed_by_library(repository: &Repository, subdir: &Path) -> Result<Vec<PathBuf>> {
    let mut options = StatusOptions::new();
    options.include_untracked(false).exclude_submodules(true).disable_pathspec_match(true);
    if subdir != Path::new("") {
        options.pathspec(subdir);
    }
    let (statuses, index) = (repository.statuses(Some(&mut options))?, repository.index()?);
    // libgit2 takes what a sparse checkout leaves out for deleted.
    let is_left_out = |path: &Path| {
        let flags = index.get_path(path, 0).map_or(0, |entry| entry.flags_extended);
        IndexEntryExtendedFlag::from_bits_truncate(flags).is_skip_worktree()
    };
    let paths = statuses.iter().map(|status| as_path(status.path_bytes()));
    Ok(paths.filter(|path| !is_left_out(path)).collect())
}

fn changed_by_program(git: &GitProgram, directory: &Path) -> Result<Vec<PathBuf>> {
    let at = GitDirectory::Checkout(directory);
    // To compare a file, git would run its filter. That is fine only if the user set it up.
    let settings = git.run(at, &["config", "--list", "--show-scope", "--name-only"])?;
    let is_own_filter = |line| matches!(line, ("local" | "worktree", "filter"));
    let settings = String::from_utf8_lossy(&settings);
    let mut sections = settings.lines().filter_map(|it| it.split_once('.')?.0.split_once('\t'));
    anyhow::ensure!(!sections.any(is_own_filter), "the checkout's settings name a filter");
    let status = "status --porcelain -z --no-renames --untracked-files=no --ignore-submodules -- .";
    let listing = git.run(at, &Vec::from_iter(status.split(' ')))?;
    // Each entry has two letters and a space before its path.
    Ok(listing.split(|byte| *byte == 0).filter_map(|entry| entry.get(3..)).map(as_path).collect())
}
