//! What a build tells whoever watches it. Nothing in the build prints.

use std::sync::Arc;
use std::time::Instant;

use belljar_store::Object;

use super::{Conflict, Content, Run};
use belljar_graph::{ActionIndex, Graph, OverlayIndex};

/// Called from many threads.
pub trait Observer: Send + Sync {
    fn observe(&self, graph: &Graph, event: &Event);
}

/// The observer that watches nothing.
impl Observer for () {
    fn observe(&self, _: &Graph, _: &Event) {}
}

impl<A: Observer, B: Observer> Observer for (A, B) {
    fn observe(&self, graph: &Graph, event: &Event) {
        self.0.observe(graph, event);
        self.1.observe(graph, event);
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
}

#[non_exhaustive]
pub enum Event<'a> {
    /// An action has a result, from the cache or from running it. It may be a failure.
    Ran { action: ActionIndex, run: &'a Run },
    /// Unless the build keeps going, it starts nothing more, and ends with what is running.
    Failed(&'a Failure),
    /// The build has looked an action up, and run it if need be. One that is known from the
    /// last build is not visited.
    Visited(&'a Visit<'a>),
    /// Comes several times a second.
    Progress(&'a Progress),
}

pub struct Visit<'a> {
    pub action: ActionIndex,
    pub layers: Vec<&'a Content>,
    /// The layers on top of each other.
    pub inputs: &'a Content,
    /// None if it comes from the cache.
    pub began: Option<Instant>,
    /// None if it could not be started.
    pub run: Option<&'a Run>,
}

pub enum Failure {
    /// It exited badly, or its outputs are not what it promised.
    Action {
        action: ActionIndex,
        run: Box<Run>,
    },
    /// Its command could not be started.
    Start {
        action: ActionIndex,
        cause: String,
    },
    Overlay {
        overlay: OverlayIndex,
        trees: Vec<Object>,
        conflict: Conflict,
    },
    /// A source or a known artifact cannot be had.
    Input(String),
    Environment(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Environment(error)
    }
}

#[derive(Clone, Default)]
pub struct Progress {
    /// How many actions the goals need.
    pub needed: usize,
    pub cached: usize,
    pub executed: usize,
    /// Since when, the oldest first.
    pub running: Vec<(ActionIndex, Instant)>,
}
