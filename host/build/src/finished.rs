//! What can be asked of a build that reached all its goals.

use std::sync::Arc;

use anyhow::Result;
use belljar_store::Object;

use super::events::Progress;
use super::runner::{NotRun, Run, Runner};
use super::staging::Content;
use super::steps::Steps;
use crate::host_files::Facts;
use belljar_graph::{ActionIndex, ArtifactIndex, Graph, Step};
use rustc_hash::FxHashSet;

#[derive(Clone, Copy, Debug)]
pub struct Built {
    pub object: Object,
    /// It comes, however indirectly, from an action that was allowed to fail and did.
    pub failed: bool,
}

#[derive(Clone)]
pub struct Finished {
    pub(super) steps: Arc<Steps>,
}

impl Finished {
    /// The content of a goal, or of anything that one needs.
    pub fn get(&self, artifact: ArtifactIndex) -> Built {
        self.steps.artifact(artifact)
    }

    pub fn progress(&self) -> Progress {
        self.steps.progress()
    }

    pub fn graph(&self) -> &Graph {
        self.steps.graph()
    }

    /// The actions that the goals needed. Each comes after all that it needs.
    pub fn actions(&self) -> impl Iterator<Item = ActionIndex> {
        let all = (0..self.graph().counts().actions as u32).map(ActionIndex);
        all.filter(|action| self.steps.result(*action).is_some())
    }

    /// Returns the facts about the host of all actions that went into `goals`, but not by way of
    /// an artifact that is `accounted_for`. There is no answer if those of an action are not known.
    pub fn facts_behind(
        &self,
        goals: &[ArtifactIndex],
        accounted_for: &FxHashSet<ArtifactIndex>,
    ) -> Option<Arc<Facts>> {
        let counts = |step: Step| step.artifact().is_none_or(|it| !accounted_for.contains(&it));
        let steps = self.graph().walk(goals.iter().copied().map(Step::Artifact), counts);
        let actions = steps.into_iter().filter_map(Step::action);
        let sets = actions.map(|action| self.result(action).facts.as_ref());
        Some(Facts::union(sets.collect::<Option<Vec<_>>>()?))
    }

    /// What came of one of [`actions`](Self::actions).
    pub fn result(&self, action: ActionIndex) -> &Run {
        self.steps.result(action).expect("the build has needed this action")
    }

    /// The directory that one of [`actions`](Self::actions) was given.
    pub fn inputs(&self, action: ActionIndex) -> Result<Content> {
        Ok(self.steps.stack(&self.graph().action(action).inputs)?.0)
    }

    /// What the cache of `runner` has for one of [`actions`](Self::actions), on those inputs.
    pub fn recall(&self, index: ActionIndex, runner: &Runner) -> Result<Option<Run>> {
        match runner.task(self.graph().action(index), self.inputs(index)?, true) {
            Ok(task) => task.recall(),
            Err(NotRun::CannotStart(_)) => Ok(None),
            Err(NotRun::Environment(error)) => Err(error),
        }
    }
}
