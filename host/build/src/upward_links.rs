//! Finds the links that justbuild refuses: those that are absolute or lead out of their directory.
//!
//! The search is made on stored content and not as outputs are collected. So it gives the same
//! answer for a result that was just made, one from a cache, and one from an endpoint.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use belljar_graph::Action;
use belljar_remote::client::DownloadOptions;
use belljar_store::{Kind, Object, UpwardLinks, leads_upwards};
use rustc_hash::FxHashSet;

use crate::action_run::ActionRun;
use crate::cas::Cas;
use crate::runner::Runner;

#[derive(Debug)]
pub struct RefusedLink {
    path: PathBuf,
    target: PathBuf,
}

impl fmt::Display for RefusedLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flaw = if self.target.is_absolute() { "is absolute" } else { "leads upwards" };
        let (path, target) = (self.path.display(), self.target.display());
        write!(f, "`{path}` is a symlink to `{target}`, which {flaw}")
    }
}

impl std::error::Error for RefusedLink {}

impl Cas {
    /// Returns a link in `object` that the `policy` refuses. `path` is the object's own name.
    pub fn refused_link(
        &self,
        policy: UpwardLinks,
        path: impl AsRef<Path>,
        object: Object,
    ) -> Result<Option<RefusedLink>> {
        if policy == UpwardLinks::Keep {
            return Ok(None);
        }
        let (mut pending, mut seen) =
            (vec![(path.as_ref().to_owned(), object)], FxHashSet::default());
        while let Some((path, object)) = pending.pop() {
            match object.kind {
                Kind::Tree if seen.insert(object.hash) => {
                    let entries = self.read_tree(object)?.entries.into_iter().rev();
                    pending.extend(entries.map(|it| (path.join(&it.name), it.object())));
                }
                Kind::Symlink => {
                    self.fetch(&[object], DownloadOptions::default())?;
                    let target = self.store.read(object.hash, object.kind)?;
                    if leads_upwards(&target) {
                        let target = OsString::from_vec(target).into();
                        return Ok(Some(RefusedLink { path, target }));
                    }
                }
                _ => {}
            }
        }
        Ok(None)
    }
}

impl Runner {
    /// Returns a link in `object` that the settings refuse.
    pub fn refused_link(&self, path: &str, object: Object) -> Result<Option<RefusedLink>> {
        self.cas().refused_link(self.settings().upward_links, path, object)
    }

    /// Turns each output that has a refused link into one that could not be taken.
    pub fn check_links(&self, action: &Action, mut run: ActionRun) -> Result<ActionRun> {
        for (path, output) in action.outputs().zip(&mut run.outputs) {
            if let Ok(object) = *output
                && let Some(link) = self.refused_link(path, object)?
            {
                *output = Err(format!("its output {path:?} cannot be taken: {link}"));
            }
        }
        Ok(run)
    }
}
