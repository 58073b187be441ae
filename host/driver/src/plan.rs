//! What a front end hands to a build.

use std::sync::Arc;

use belljar_analysis::{ExportCache, TargetName};
use belljar_build::{FinishedBuild, Observer};
use belljar_graph::{ArtifactIndex, Graph, Staged};
use belljar_history::RerunReport;
use belljar_provenance::CommandParameters;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::multi_target::{self, Part};
use crate::session::Session;

/// An action graph, and the artifacts that are wanted of it.
pub struct Plan {
    pub graph: Arc<Graph>,
    pub artifacts: Staged,
    /// None of these has the path of an artifact.
    pub runfiles: Staged,
    /// Logs and reports call the plan this. It is a JSON list of a name and a configuration.
    pub title: String,
    pub taint_notice: Option<String>,
    /// The history files the build under this name.
    pub(crate) requested: Option<Value>,
    pub(crate) target: Option<PlannedTarget>,
    /// These export targets have missed the cache, and go into it once they are built.
    pub(crate) exports: Option<ExportCache>,
    /// If the artifacts are those of several targets side by side, this has each of them.
    pub(crate) parts: Vec<Part>,
    pub(crate) supervisor: Option<Box<dyn BuildSupervisor>>,
}

/// A front end that has work to do during and after each build of its plan.
pub(crate) trait BuildSupervisor: Send + Sync {
    /// Calls `build` with an observer that takes the place of the `log`, and says how it has ended.
    fn supervise(
        &self,
        session: &Session,
        log: Arc<dyn Observer>,
        build: RunBuild,
    ) -> Result<FinishedBuild>;

    /// Takes the causes of what the build ran.
    fn explain(&self, report: &RerunReport);
}

pub(crate) type RunBuild<'a> = &'a dyn Fn(Arc<dyn Observer>) -> Result<FinishedBuild>;

/// What provenance says was asked for.
#[derive(Clone)]
pub(crate) struct PlannedTarget {
    pub name: TargetName,
    pub configuration: String,
    pub action_input: Option<String>,
    pub command: Option<CommandParameters>,
    pub ninja_targets: Option<Vec<String>>,
}

impl Plan {
    /// Plans to build `artifacts` from a bare graph, whoever has made it.
    pub fn new(graph: Arc<Graph>, artifacts: Staged, title: String) -> Self {
        Self {
            graph,
            artifacts,
            runfiles: Staged::new(),
            title,
            taint_notice: None,
            requested: None,
            target: None,
            exports: None,
            parts: Vec::new(),
            supervisor: None,
        }
    }

    /// Arranges the files of several targets for one directory, or fails if they would collide.
    /// Until then each path follows the label of its target.
    pub fn merged(mut self) -> Result<Self> {
        if !self.parts.is_empty() {
            let parts = std::mem::take(&mut self.parts);
            (self.artifacts, self.runfiles) =
                multi_target::merged(&parts).map_err(Error::analysis)?;
        }
        Ok(self)
    }

    pub fn goals(&self) -> impl Iterator<Item = ArtifactIndex> {
        self.artifacts.values().chain(self.runfiles.values()).copied()
    }
}
