//! What git says of the files in a directory of a checkout.
//!
//! Invariant: only such commands are used as run no program that the checkout's settings name.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{GitDirectory, GitProgram, as_path};

/// Paths are relative to the directory that was listed. A nested checkout is a single entry.
pub struct CheckoutListing {
    /// The work tree may lack some of these.
    pub tracked: Vec<PathBuf>,
    pub untracked: Vec<PathBuf>,
    /// An ignored directory stands for all that is in it.
    pub ignored: Vec<PathBuf>,
    /// When `HEAD` was committed, in seconds since 1970.
    pub commit_date: Option<i64>,
}

impl CheckoutListing {
    /// Lists a directory, unless it is not part of a checkout. One that merely lies below a
    /// checkout, with no file tracked, is not: it may be a tarball unpacked in an ignored place.
    pub fn of(directory: &Path, git: &GitProgram) -> Result<Option<Self>> {
        let Some(top) = directory.ancestors().find(|it| it.join(".git").exists()) else {
            return Ok(None);
        };
        let at = GitDirectory::Checkout(directory);
        let list = |options: &[&str]| -> Result<Vec<_>> {
            let listing = git.run(at, &[&["ls-files", "-z"], options].concat())?;
            let paths = listing.split(|byte| *byte == 0).filter(|path| !path.is_empty());
            Ok(paths.map(|path| as_path(path.strip_suffix(b"/").unwrap_or(path))).collect())
        };
        let tracked = list(&["--cached"])?;
        if tracked.is_empty() && top != directory {
            return Ok(None);
        }
        // This fails in a checkout that has no commit yet.
        let commit = git.run(at, &["cat-file", "commit", "HEAD"]).unwrap_or_default();
        Ok(Some(Self {
            tracked,
            untracked: list(&["--others", "--exclude-standard"])?,
            ignored: list(&["--others", "--exclude-standard", "--ignored", "--directory"])?,
            commit_date: commit_date(&String::from_utf8_lossy(&commit)),
        }))
    }
}

/// The line of the committer ends in the time and the time zone.
fn commit_date(commit: &str) -> Option<i64> {
    commit.lines().find(|line| line.starts_with("committer "))?.rsplit(' ').nth(1)?.parse().ok()
}
