//! Defines what comes of running an action, whether here, at an endpoint or in an earlier build.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use belljar_base::path;
use belljar_executor::{
    ActionExit, InputAccesses, MissedPaths, ProcessRecord, UnappliedVariation, Variations,
};
use belljar_graph::Action;
use belljar_store::{Hash, Object};
use serde::{Deserialize, Serialize};

use crate::host_files::HostFacts;

/// This is what came of an action.
pub struct ActionRun {
    pub exit: ActionExit,
    /// This has, for each file and then each directory, the object or what is wrong with it.
    pub outputs: Vec<Result<Object, String>>,
    /// A stream to which nothing was written is the empty blob.
    pub stdout: Object,
    pub stderr: Object,
    /// A result from the cache has no duration.
    pub took: Option<Duration>,
    /// The result depends on these facts about the host; without a sandbox the set is empty. If
    /// they are not known in full, neither this result nor an export target above it is cached.
    pub facts: Option<Arc<HostFacts>>,
    /// This names the stored [`ReadSet`](crate::reads::ReadSet) that the result rests on, if any.
    pub read_set: Option<Hash>,
    /// This is what the action used of its inputs, if it was watched and ran past the cache.
    pub input_accesses: InputAccesses,
    pub remarks: Vec<RunRemark>,
    pub missed: MissedPaths,
    pub unapplied: Vec<UnappliedVariation>,
    /// Only a run under variations has this.
    pub processes: Option<Arc<ProcessRecord>>,
}

impl ActionRun {
    pub fn succeeded(&self) -> bool {
        matches!(self.exit, ActionExit::Code(0))
    }

    /// Returns the outputs, if the build can go on with them.
    pub fn usable_outputs(&self, action: &Action) -> Option<Vec<Object>> {
        let outputs = self.outputs.iter().map(|output| output.as_ref().ok().copied());
        outputs.collect::<Option<_>>().filter(|_| self.succeeded() || action.may_fail.is_some())
    }

    pub(super) fn cached(
        outputs: &[Object],
        [stdout, stderr]: [Object; 2],
        facts: Option<Arc<HostFacts>>,
    ) -> Self {
        Self {
            exit: ActionExit::Code(0),
            outputs: outputs.iter().copied().map(Ok).collect(),
            stdout,
            stderr,
            took: None,
            facts,
            read_set: None,
            input_accesses: InputAccesses::new(),
            remarks: Vec::new(),
            missed: MissedPaths::default(),
            unapplied: Vec::new(),
            processes: None,
        }
    }

    /// Returns the outputs and the facts that they rest on, if a later build may use them.
    pub(super) fn cacheable(&self, action: &Action) -> Option<(Vec<Object>, Arc<HostFacts>)> {
        let outputs = self.usable_outputs(action).filter(|_| self.succeeded() && !action.no_cache);
        outputs.zip(self.facts.clone())
    }
}

/// A remark is something that costs the user time, with its reason as a sentence about the action.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RunRemark {
    Restarted(String),
    NotCached(String),
}

/// This is what follows the action's name in a sentence.
impl fmt::Display for RunRemark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Restarted(reason) => write!(f, "was restarted: {reason}"),
            Self::NotCached(reason) => write!(f, "is not cached: {reason}"),
        }
    }
}

/// These options say how an action is run.
#[derive(Clone, Copy, Default)]
pub struct RunConditions {
    pub variations: Option<Variations>,
    /// This timeout applies if the settings have none.
    pub timeout: Option<Duration>,
    /// An output file may turn out to be a directory.
    pub outputs_of_any_kind: bool,
    /// What a command in a checkout prints goes to the log as it comes.
    pub echoes: bool,
}

impl RunConditions {
    pub(super) fn of_build() -> Self {
        Self { echoes: true, ..Self::default() }
    }
}

/// This says why an action has no [`ActionRun`].
pub enum RunError {
    /// The action is at fault.
    CannotStart(String),
    /// The store or the sandbox is at fault.
    Environment(anyhow::Error),
}

impl From<RunError> for anyhow::Error {
    fn from(error: RunError) -> Self {
        match error {
            RunError::CannotStart(cause) => Self::msg(cause),
            RunError::Environment(error) => error,
        }
    }
}

impl From<anyhow::Error> for RunError {
    fn from(error: anyhow::Error) -> Self {
        Self::Environment(error)
    }
}

pub(super) fn inside_all(paths: &[String]) -> Result<Vec<String>, RunError> {
    paths.iter().map(|spelt| path::checked(spelt).map_err(RunError::CannotStart)).collect()
}
