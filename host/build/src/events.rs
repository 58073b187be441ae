//! Defines what a build tells whoever watches it. Nothing in the build prints.

use std::sync::Arc;
use std::time::Instant;

use belljar_graph::{ActionIndex, Graph, OverlayIndex};
use belljar_store::Object;

use crate::action_run::{ActionRun, RunError};
use crate::overlay::OverlayConflict;
use crate::staging::StagedContent;

/// An observer is called from many threads.
pub trait Observer: Send + Sync {
    fn observe(&self, graph: &Graph, event: &Event);

    /// Whether the observer has a cure for this failure, so that the build should go on and find
    /// more of its kind.
    fn excuses(&self, _: &BuildFailure) -> bool {
        false
    }
}

/// This is the observer that watches nothing.
impl Observer for () {
    fn observe(&self, _: &Graph, _: &Event) {}
}

impl<A: Observer, B: Observer> Observer for (A, B) {
    fn observe(&self, graph: &Graph, event: &Event) {
        self.0.observe(graph, event);
        self.1.observe(graph, event);
    }

    fn excuses(&self, failure: &BuildFailure) -> bool {
        self.0.excuses(failure) || self.1.excuses(failure)
    }
}

impl<T: Observer> Observer for Option<T> {
    fn observe(&self, graph: &Graph, event: &Event) {
        if let Some(observer) = self {
            observer.observe(graph, event);
        }
    }
}

impl<T: Observer + ?Sized> Observer for Arc<T> {
    fn observe(&self, graph: &Graph, event: &Event) {
        (**self).observe(graph, event);
    }

    fn excuses(&self, failure: &BuildFailure) -> bool {
        (**self).excuses(failure)
    }
}

#[non_exhaustive]
pub enum Event<'a> {
    /// An action has a result, from the cache or from running it. It may be a failure.
    Ran { action: ActionIndex, run: &'a ActionRun },
    /// A step has failed. Unless the build keeps going, it starts nothing more, and ends with what
    /// is running.
    Failed(&'a BuildFailure),
    /// The build has looked an action up, and run it if need be. One that is known from the
    /// last build is not visited.
    Visited(&'a ActionVisit<'a>),
    /// This event comes several times a second.
    Progress(&'a Progress),
}

pub struct ActionVisit<'a> {
    pub action: ActionIndex,
    pub layers: Vec<&'a StagedContent>,
    /// The inputs are the layers on top of each other.
    pub inputs: &'a StagedContent,
    /// The action began to run at this time, unless its result comes from the cache.
    pub began: Option<Instant>,
    /// There is no run if the action could not be started.
    pub run: Option<&'a ActionRun>,
}

pub enum BuildFailure {
    /// The action exited badly, or its outputs are not what it promised.
    Action {
        action: ActionIndex,
        run: Box<ActionRun>,
    },
    /// The action's command could not be started.
    Start {
        action: ActionIndex,
        cause: String,
    },
    Overlay {
        overlay: OverlayIndex,
        trees: Vec<Object>,
        conflict: OverlayConflict,
    },
    /// A source or a known artifact cannot be had.
    Input(String),
    Environment(anyhow::Error),
}

impl BuildFailure {
    pub(crate) fn not_run(action: ActionIndex, error: RunError) -> Self {
        match error {
            RunError::CannotStart(cause) => Self::Start { action, cause },
            RunError::Environment(error) => Self::Environment(error),
        }
    }
}

impl From<anyhow::Error> for BuildFailure {
    fn from(error: anyhow::Error) -> Self {
        Self::Environment(error)
    }
}

#[derive(Clone, Default)]
pub struct Progress {
    /// The goals need this many actions.
    pub needed: usize,
    pub cached: usize,
    pub executed: usize,
    /// These actions are running, each since the given time. The oldest comes first.
    pub running: Vec<(ActionIndex, Instant)>,
}

/// This says why a build did not reach its goals. The observer has been told the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// An action, an overlay or a source is at fault.
    Failed,
    /// The store or the sandbox is at fault.
    Environment,
}
