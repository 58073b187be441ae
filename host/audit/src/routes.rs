//! Finds the ways from a flawed output to the artifacts that were asked for.

use std::collections::VecDeque;

use belljar_graph::{ActionIndex, Artifact, ArtifactIndex, BuildStep, Graph, Staged};
use rustc_hash::FxHashMap;

pub struct RouteFinder<'a> {
    graph: &'a Graph,
    consumers: FxHashMap<BuildStep, Vec<BuildStep>>,
    requested: FxHashMap<ArtifactIndex, Vec<&'a str>>,
}

pub struct GraphRoute<'a> {
    /// This lists each action on the way, from the flawed one on, with the output that leads
    /// further.
    pub outputs: Vec<(ActionIndex, u32)>,
    pub artifact: &'a str,
}

impl<'a> RouteFinder<'a> {
    pub fn new(graph: &'a Graph, goals: &'a Staged) -> Self {
        let mut requested = FxHashMap::<_, Vec<_>>::default();
        for (path, artifact) in goals {
            requested.entry(*artifact).or_default().push(path.as_str());
        }
        let steps = graph.steps_behind(goals.values().copied());
        let mut consumers: FxHashMap<_, _> = steps.iter().map(|step| (*step, Vec::new())).collect();
        for step in steps {
            graph.for_each_need(step, |need| consumers.entry(need).or_default().push(step));
        }
        Self { graph, consumers, requested }
    }

    /// Returns a shortest route to each of the nearest `limit` artifacts that these outputs go
    /// into.
    pub fn from(
        &self,
        action: ActionIndex,
        outputs: &[usize],
        limit: usize,
    ) -> Vec<GraphRoute<'a>> {
        let is_flawed = |step: &BuildStep| {
            self.output(*step).is_some_and(|(_, output)| outputs.contains(&(output as usize)))
        };
        let mut waiting: VecDeque<_> =
            self.consumers[&BuildStep::Action(action)].iter().copied().filter(is_flawed).collect();
        let mut came_from: FxHashMap<_, _> = waiting.iter().map(|step| (*step, None)).collect();
        let mut routes = Vec::new();
        while let Some(step) = waiting.pop_front().filter(|_| routes.len() < limit) {
            for &artifact in self.requested_as(step) {
                let back = std::iter::successors(Some(step), |step| came_from[step]);
                let mut outputs: Vec<_> = back.filter_map(|step| self.output(step)).collect();
                outputs.reverse();
                routes.push(GraphRoute { outputs, artifact });
            }
            for &consumer in &self.consumers[&step] {
                came_from.entry(consumer).or_insert_with(|| {
                    waiting.push_back(consumer);
                    Some(step)
                });
            }
        }
        routes.truncate(limit);
        routes
    }

    fn requested_as(&self, step: BuildStep) -> &[&'a str] {
        let BuildStep::Artifact(artifact) = step else { return &[] };
        self.requested.get(&artifact).map_or(&[], Vec::as_slice)
    }

    fn output(&self, step: BuildStep) -> Option<(ActionIndex, u32)> {
        let BuildStep::Artifact(artifact) = step else { return None };
        let Artifact::Output { action, output } = self.graph.artifact(artifact) else {
            return None;
        };
        Some((*action, *output))
    }
}
