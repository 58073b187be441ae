//! Defines what each part of a graph needs, and the one walk along those edges.

use std::collections::BTreeSet;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use crate::{ActionIndex, Artifact, ArtifactIndex, Graph, LayerIndex};

/// A step is a part of a graph that a build has to work out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BuildStep {
    Artifact(ArtifactIndex),
    Layer(LayerIndex),
    Action(ActionIndex),
}

/// This set keeps steps in the order in which a walk has met them.
pub type StepSet = IndexSet<BuildStep, FxBuildHasher>;

impl BuildStep {
    pub fn action(self) -> Option<ActionIndex> {
        if let Self::Action(action) = self { Some(action) } else { None }
    }

    pub fn artifact(self) -> Option<ArtifactIndex> {
        if let Self::Artifact(artifact) = self { Some(artifact) } else { None }
    }
}

impl Graph {
    /// Calls `visit` with each step that `step` needs directly.
    pub fn for_each_need(&self, step: BuildStep, mut visit: impl FnMut(BuildStep)) {
        match step {
            BuildStep::Action(action) => {
                self.action(action).inputs.iter().copied().map(BuildStep::Layer).for_each(visit)
            }
            BuildStep::Layer(layer) => self
                .layer(layer)
                .iter()
                .map(|(_, artifact)| BuildStep::Artifact(*artifact))
                .for_each(visit),
            BuildStep::Artifact(artifact) => match self.artifact(artifact) {
                Artifact::Local { .. } | Artifact::Known(_) => {}
                Artifact::Output { action, .. } => visit(BuildStep::Action(*action)),
                Artifact::Tree(tree) => {
                    self.tree(*tree).iter().copied().map(BuildStep::Layer).for_each(visit)
                }
                Artifact::Overlay(overlay) => self
                    .overlay(*overlay)
                    .trees
                    .iter()
                    .copied()
                    .map(BuildStep::Artifact)
                    .for_each(visit),
            },
        }
    }

    /// Returns `starts` and all that they need, breadth first. A step that the walk does not
    /// `enter` is left out, and so is whatever only that step needs.
    pub fn walk(
        &self,
        starts: impl IntoIterator<Item = BuildStep>,
        mut enter: impl FnMut(BuildStep) -> bool,
    ) -> StepSet {
        let mut steps: StepSet = starts.into_iter().filter(|step| enter(*step)).collect();
        let mut next = 0;
        while let Some(&step) = steps.get_index(next) {
            self.for_each_need(step, |need| {
                if enter(need) {
                    steps.insert(need);
                }
            });
            next += 1;
        }
        steps
    }

    /// Returns every step that a build of `goals` would take.
    pub fn steps_behind(&self, goals: impl IntoIterator<Item = ArtifactIndex>) -> StepSet {
        self.walk(goals.into_iter().map(BuildStep::Artifact), |_| true)
    }

    /// Returns the actions that a build of `goals` would take. Each comes after all that it needs.
    pub fn actions_behind(
        &self,
        goals: impl IntoIterator<Item = ArtifactIndex>,
    ) -> BTreeSet<ActionIndex> {
        self.steps_behind(goals).into_iter().filter_map(BuildStep::action).collect()
    }

    /// Returns the actions whose outputs are inputs of `action`, as they are or inside a tree.
    pub fn producers_for(&self, action: ActionIndex) -> BTreeSet<ActionIndex> {
        let mut producers = BTreeSet::new();
        self.walk(self.action(action).inputs.iter().copied().map(BuildStep::Layer), |step| {
            producers.extend(step.action());
            step.action().is_none()
        });
        producers
    }
}
