//! Chooses the files of a directory that a command gets.
//!
//! Invariant: no link is followed, so every path that is chosen lies inside the directory.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use belljar_base::fs::MAX_TREE_DEPTH;
use belljar_repos::{CheckoutListing, GitProgram};

/// A directory with more entries than this is hardly a project.
const MAX_SOURCES: usize = 1_000_000;

pub struct Sources<'a> {
    root: &'a Path,
    /// Nothing is taken from these absolute paths unless git tracks it.
    left_out: &'a [PathBuf],
    /// The paths are relative to the root. A directory is listed only if it is empty.
    pub chosen: BTreeMap<PathBuf, fs::FileType>,
    /// These are left out because git ignores them.
    pub ignored: Vec<PathBuf>,
    /// These untracked files look like those of an earlier build.
    pub leftovers: Vec<PathBuf>,
    pub commit_date: Option<i64>,
}

impl<'a> Sources<'a> {
    /// Chooses all of `root`, which must be canonical, or in a checkout all that git does not ignore.
    pub fn of(root: &'a Path, left_out: &'a [PathBuf]) -> Result<Self> {
        let (chosen, ignored, leftovers) = Default::default();
        let mut sources = Self { root, left_out, chosen, ignored, leftovers, commit_date: None };
        sources.commit_date = sources.add_checkout(Path::new(""))?;
        Ok(sources)
    }

    /// Adds all that a pattern matches, ignored or not. It is relative to the root.
    pub fn include(&mut self, pattern: &str) -> Result<()> {
        let root = self.root.to_str().context("the directory's own path is not UTF-8")?;
        let mut found = false;
        for path in glob::glob(&format!("{}/{pattern}", glob::Pattern::escape(root)))? {
            let path = path?;
            if let Ok(inside) = path.strip_prefix(self.root)
                && self.is_direct(inside)
            {
                self.add_all(inside)?;
                self.ignored.retain(|ignored| !ignored.starts_with(inside));
                found = true;
            }
        }
        ensure!(found, "it matches no file");
        Ok(())
    }

    /// Adds a directory as git sees it, and returns the date of its commit.
    fn add_checkout(&mut self, directory: &Path) -> Result<Option<i64>> {
        let place = self.root.join(directory);
        let listing = CheckoutListing::of(&place, &GitProgram::default());
        let cannot = || format!("cannot tell which files git ignores in {}", place.display());
        let Some(listing) = listing.with_context(cannot)? else {
            self.add_all(directory)?;
            self.leftovers.extend(self.chosen.keys().filter(|it| is_leftover(it)).cloned());
            return Ok(None);
        };
        let inside = |paths: Vec<PathBuf>| paths.into_iter().map(|path| directory.join(path));
        let wanted = |paths| inside(paths).filter(|it| !self.is_left_out(it)).collect::<Vec<_>>();
        let (untracked, ignored) = (wanted(listing.untracked), wanted(listing.ignored));
        self.ignored.extend(ignored);
        self.leftovers.extend(untracked.iter().filter(|it| is_leftover(it)).cloned());
        let mut checked = None;
        for path in inside(listing.tracked).chain(untracked) {
            // A link may have taken the place of a directory with tracked files.
            let parent = path.parent().map(Path::to_owned);
            if checked != parent && !self.is_direct(&path) {
                continue;
            }
            checked = parent;
            match self.type_of(&path)? {
                Some(kind) if kind.is_dir() => self.add_nested(&path)?,
                Some(kind) => self.add(path, kind)?,
                None => {}
            }
        }
        self.add_all(&directory.join(".git"))?;
        Ok(listing.commit_date)
    }

    /// Adds a submodule or another checkout inside this one. It may not have been cloned yet.
    fn add_nested(&mut self, directory: &Path) -> Result<()> {
        match self.root.join(directory).join(".git").exists() {
            true => self.add_checkout(directory).map(drop),
            false => self.add_all(directory),
        }
    }

    fn add_all(&mut self, path: &Path) -> Result<()> {
        let Some(kind) = self.type_of(path)?.filter(|_| !self.is_left_out(path)) else {
            return Ok(());
        };
        if !kind.is_dir() {
            return self.add(path.into(), kind);
        }
        let place = self.root.join(path);
        let cannot = || format!("cannot list {}", place.display());
        ensure!(path.iter().count() < MAX_TREE_DEPTH, "{}: it lies too deep", cannot());
        let names = fs::read_dir(&place).and_then(|entries| {
            entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()
        });
        match &names.with_context(cannot)?[..] {
            [] => self.add(path.into(), kind),
            names => names.iter().try_for_each(|name| self.add_all(&path.join(name))),
        }
    }

    /// Adds an entry, unless it is a socket, a pipe or a device.
    fn add(&mut self, path: PathBuf, kind: fs::FileType) -> Result<()> {
        if kind.is_file() || kind.is_dir() || kind.is_symlink() {
            self.chosen.insert(path, kind);
        }
        if self.chosen.len() > MAX_SOURCES {
            bail!("{} has more than {MAX_SOURCES} files, which is the limit", self.root.display());
        }
        Ok(())
    }

    fn type_of(&self, path: &Path) -> Result<Option<fs::FileType>> {
        let place = self.root.join(path);
        match place.symlink_metadata() {
            Ok(status) => Ok(Some(status.file_type())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", place.display())),
        }
    }

    /// Whether only directories lie on the way to `path`.
    fn is_direct(&self, path: &Path) -> bool {
        let parent = self.root.join(path.parent().unwrap_or(path));
        parent.canonicalize().is_ok_and(|real| real == parent && real.is_dir())
    }

    fn is_left_out(&self, path: &Path) -> bool {
        let path = self.root.join(path);
        self.left_out.iter().any(|it| path.starts_with(it) && !self.root.starts_with(it))
    }
}

fn is_leftover(path: &Path) -> bool {
    path.extension()
        .is_some_and(|ending| ["o", "lo", "class", "rlib"].iter().any(|it| ending == *it))
}
