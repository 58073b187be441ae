//! Answers queries about a build that reached all its goals.

use std::sync::Arc;

use anyhow::Result;
use belljar_graph::{ActionIndex, ArtifactIndex, BuildStep, Graph};
use rustc_hash::FxHashSet;

use crate::action_run::{ActionRun, RunError};
use crate::events::Progress;
use crate::host_files::HostFacts;
use crate::runner::Runner;
use crate::staging::StagedContent;
use crate::steps::{BuiltArtifact, StepRunner};

#[derive(Clone)]
pub struct FinishedBuild {
    pub(super) steps: Arc<StepRunner>,
}

impl FinishedBuild {
    /// Returns the content of a goal, or of anything that one needs.
    pub fn get(&self, artifact: ArtifactIndex) -> BuiltArtifact {
        self.steps.artifact(artifact)
    }

    pub fn progress(&self) -> Progress {
        self.steps.progress()
    }

    pub fn graph(&self) -> &Graph {
        self.steps.graph()
    }

    /// Returns the actions that the goals needed. Each comes after all that it needs.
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
    ) -> Option<Arc<HostFacts>> {
        let counts =
            |step: BuildStep| step.artifact().is_none_or(|it| !accounted_for.contains(&it));
        let steps = self.graph().walk(goals.iter().copied().map(BuildStep::Artifact), counts);
        let actions = steps.into_iter().filter_map(BuildStep::action);
        let sets = actions.map(|action| self.result(action).facts.as_ref());
        Some(HostFacts::union(sets.collect::<Option<Vec<_>>>()?))
    }

    /// Returns what came of one of [`actions`](Self::actions).
    pub fn result(&self, action: ActionIndex) -> &ActionRun {
        self.steps.result(action).expect("the build has needed this action")
    }

    /// Returns the directory that one of [`actions`](Self::actions) was given.
    pub fn inputs(&self, action: ActionIndex) -> Result<StagedContent> {
        Ok(self.steps.stack(&self.graph().action(action).inputs)?.0)
    }

    /// Returns what the cache of `runner` has for one of [`actions`](Self::actions), on those
    /// inputs.
    pub fn lookup(&self, index: ActionIndex, runner: &Runner) -> Result<Option<ActionRun>> {
        match self.steps.task(runner, index, self.inputs(index)?, true) {
            Ok(task) => task.lookup(),
            Err(RunError::CannotStart(_)) => Ok(None),
            Err(RunError::Environment(error)) => Err(error),
        }
    }
}
