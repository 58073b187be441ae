//! The part of a graph that the goals need, as tasks that wait for each other.

use belljar_graph::{ArtifactIndex, Graph, Step};

use crate::scheduler::Order;

/// Returns the steps, and how they wait for each other. An artifact that `is_known` needs none.
pub fn plan(
    graph: &Graph,
    goals: &[ArtifactIndex],
    mut is_known: impl FnMut(ArtifactIndex) -> bool,
) -> (Vec<Step>, Order) {
    let goals = goals.iter().copied().map(Step::Artifact);
    let steps = graph.walk(goals, |step| !step.artifact().is_some_and(&mut is_known));
    let mut order = Order::default();
    for step in &steps {
        order.add_task(step.action().is_some());
    }
    for (task, step) in (0..).zip(&steps) {
        graph.for_each_need(*step, |need| {
            if let Some(need) = steps.get_index_of(&need) {
                order.add_wait(task, need as u32);
            }
        });
    }
    (steps.into_iter().collect(), order)
}
