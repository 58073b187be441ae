//! A build that has reached its goals, and the ways to get at its products.

use std::path::{Path, PathBuf};

use belljar_base::path;
use belljar_build::install::Installer;
use belljar_build::{BuiltArtifact, FinishedBuild, Progress};
use belljar_graph::Staged;
use belljar_remote::client::DownloadOptions;
use belljar_report::Diagnostic;
use belljar_store::Store;

use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Plan, PlannedTarget};
use crate::session::Session;

pub struct Build {
    pub(crate) session: Session,
    pub finished: FinishedBuild,
    /// These are sorted by path, as are the runfiles.
    pub artifacts: Vec<(String, BuiltArtifact)>,
    pub runfiles: Vec<(String, BuiltArtifact)>,
    pub(crate) goals: Staged,
    pub(crate) title: String,
    pub(crate) target: Option<PlannedTarget>,
    is_side_by_side: bool,
}

impl Build {
    pub(crate) fn new(session: Session, plan: &Plan, finished: FinishedBuild) -> Result<Self> {
        let built = |staged: &Staged| {
            staged.iter().map(|(path, artifact)| (path.clone(), finished.get(*artifact))).collect()
        };
        let mut artifacts: Vec<(String, BuiltArtifact)> = built(&plan.artifacts);
        if plan.target.as_ref().is_some_and(|target| target.command.is_some()) {
            // A command's products are known only now, and each is an artifact of its own.
            artifacts = files_in(&session.store, artifacts)?;
        }
        Ok(Self {
            artifacts,
            runfiles: built(&plan.runfiles),
            goals: plan.runfiles.clone().into_iter().chain(plan.artifacts.clone()).collect(),
            title: plan.title.clone(),
            target: plan.target.clone(),
            is_side_by_side: !plan.parts.is_empty(),
            session,
            finished,
        })
    }

    /// Returns how many actions were needed, how many were cached and how many were run.
    pub fn progress(&self) -> Progress {
        self.finished.progress()
    }

    /// Returns the artifacts, and then the runfiles.
    pub fn products(&self) -> impl Iterator<Item = &(String, BuiltArtifact)> + Clone {
        self.artifacts.iter().chain(&self.runfiles)
    }

    /// Whether a product comes from an action that was allowed to fail and did, such as a test.
    pub fn has_failed_products(&self) -> bool {
        self.products().any(|(_, built)| built.failed)
    }

    /// Returns the product at or above `wanted`, its path, and the rest of the way into it.
    pub fn product_holding(&self, wanted: &str) -> Option<(&str, BuiltArtifact, String)> {
        let wanted = path::inside(wanted)?;
        std::iter::once(wanted.as_str()).chain(path::ancestors(&wanted)).find_map(|above| {
            let (holder, built) =
                self.products().find(|(path, _)| path::or_dot(path) == path::or_dot(above))?;
            Some((
                holder.as_str(),
                *built,
                wanted[above.len()..].trim_start_matches('/').to_owned(),
            ))
        })
    }

    /// Copies the artifacts and runfiles into `directory`, and returns its canonical path.
    pub fn install(&self, directory: &Path) -> Result<PathBuf> {
        self.install_with(directory, DownloadOptions::default())
    }

    /// Installs, and downloads what is at an endpoint in the given way.
    pub fn install_with(&self, directory: &Path, how: DownloadOptions) -> Result<PathBuf> {
        if self.is_side_by_side {
            let refusal =
                Diagnostic::new("the files of several targets are not arranged for one directory");
            return Err(Error::request(refusal.help("build `Plan::merged` instead")));
        }
        let install = || {
            let objects: Vec<_> = self.products().map(|(_, built)| built.object).collect();
            self.session.cas.fetch(&objects, how)?;
            for (path, built) in self.products() {
                if let Some(link) = self.session.runner.refused_link(path, built.object)? {
                    return Err(link.into());
                }
            }
            let mut installer = Installer::new(&self.session.store, directory)?;
            // Runfiles go first, so that an artifact wins where one lies inside the other.
            for (path, built) in self.runfiles.iter().chain(&self.artifacts) {
                installer.install(Path::new(path), built.object.hash, built.object.kind)?;
            }
            anyhow::Ok(directory.canonicalize()?)
        };
        install().map_err(|error| {
            let is_full = belljar_base::fs::is_due_to_full_disk(&error);
            Error::new(if is_full { ErrorKind::Environment } else { ErrorKind::Build }, error)
        })
    }
}

/// Replaces each tree with its [leaves](Store::leaves).
pub(crate) fn files_in(
    store: &Store,
    products: Vec<(String, BuiltArtifact)>,
) -> anyhow::Result<Vec<(String, BuiltArtifact)>> {
    let mut files = Vec::new();
    for (at, built) in products.iter().filter(|it| !path::is_top(&it.0) || it.1.object.size > 0) {
        for leaf in store.leaves(at, built.object) {
            files.push(leaf.map(|(inner, object)| (inner, BuiltArtifact { object, ..*built }))?);
        }
    }
    files.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(files)
}
