//! Finds the chain of actions that no number of jobs could have shortened.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::{ActionIndex, ArtifactIndex, BuildStep, Graph};

/// This holds the time that a chain takes, and its last action that ran.
type ChainEnd = Option<(Duration, ActionIndex)>;

struct ChainSearch<'a> {
    graph: &'a Graph,
    took: &'a FxHashMap<ActionIndex, Duration>,
    ends: FxHashMap<BuildStep, ChainEnd>,
    before: FxHashMap<ActionIndex, ActionIndex>,
}

/// Returns the longest chain of the actions that `took` time, from its start.
pub fn critical_path(graph: &Graph, took: &FxHashMap<ActionIndex, Duration>) -> Vec<ActionIndex> {
    let mut chains =
        ChainSearch { graph, took, ends: FxHashMap::default(), before: FxHashMap::default() };
    // An artifact is declared after all that it is made from, so in this order nothing nests deeply.
    for artifact in (0..graph.counts().artifacts as u32).map(ArtifactIndex) {
        chains.end(BuildStep::Artifact(artifact));
    }
    let last = took.keys().filter_map(|action| chains.end(BuildStep::Action(*action))).max();
    let backwards = std::iter::successors(last.map(|it| it.1), |it| chains.before.get(it).copied());
    let mut path: Vec<_> = backwards.collect();
    path.reverse();
    path
}

impl ChainSearch<'_> {
    fn end(&mut self, step: BuildStep) -> ChainEnd {
        if let Some(end) = self.ends.get(&step) {
            return *end;
        }
        let mut end = None;
        self.graph.for_each_need(step, |need| end = end.max(self.end(need)));
        if let BuildStep::Action(action) = step
            && let Some(took) = self.took.get(&action)
        {
            self.before.extend(end.map(|(_, earlier)| (action, earlier)));
            end = Some((end.map_or(*took, |(time, _)| time + *took), action));
        }
        self.ends.insert(step, end);
        end
    }
}
