//! What depends on what, among the targets or the actions of an analysis.

use std::collections::BTreeSet;

use belljar_analysis::ReportKind;
use belljar_base::json::reparse;
use belljar_graph::{ActionIndex, ArtifactIndex, Graph, Origin};
use belljar_roots::Repositories;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use crate::analysis::Analysis;
use crate::error::Result;
use crate::targets::label;

const OUTPUTS_SHOWN: usize = 3;

pub struct DependencyNode {
    /// These are the lines of its text in a picture.
    pub caption: Vec<String>,
    /// This is a JSON object.
    pub details: Value,
    /// These are positions among the nodes.
    pub needs: Vec<usize>,
}

/// Returns the configured targets, sorted by name. Sources are left out.
pub fn target_dependencies(analysis: &mut Analysis) -> Result<Vec<DependencyNode>> {
    let (report, repositories) =
        (analysis.report(ReportKind::TargetsGraph)?, analysis.repositories());
    // Each key is the text of `[target, configuration]`.
    let edges = report.as_object().expect("this report is an object");
    let positions: FxHashMap<_, _> = edges.keys().map(String::as_str).zip(0..).collect();
    let configured = edges.keys().map(|key| reparse(key));
    let configured: Vec<_> =
        configured.map(|it| (label::show_json(&it[0], repositories), it[1].clone())).collect();
    let names = label::tell_apart(&configured);
    let node = |((name, (label, configuration)), kinds): ((String, (String, Value)), &Value)| {
        let keys = kinds.as_object().into_iter().flatten().filter_map(|(_, it)| it.as_array());
        let needs = keys.flatten().filter_map(|key| positions.get(key.as_str()?).copied());
        let details = json!({"label": label, "configuration": configuration});
        DependencyNode { caption: vec![name], details, needs: sorted(needs) }
    };
    Ok(names.into_iter().zip(configured).zip(edges.values()).map(node).collect())
}

/// Returns the actions that a build would need, each after all that it needs.
pub fn action_dependencies(analysis: &Analysis) -> Vec<DependencyNode> {
    let (graph, result) = (analysis.graph(), &analysis.result);
    let goals = result.artifacts.values().chain(result.runfiles.values()).copied();
    actions_behind(graph, goals, analysis.repositories())
}

/// Returns the actions that `goals` need, each after all that it needs.
pub fn actions_behind(
    graph: &Graph,
    goals: impl Iterator<Item = ArtifactIndex>,
    repositories: &Repositories,
) -> Vec<DependencyNode> {
    let needed = graph.actions_behind(goals);
    let positions: FxHashMap<_, _> = needed.iter().copied().zip(0..).collect();
    let configured = |origin: &Origin| {
        let label = label::show_json(&reparse(&origin.target), repositories);
        (label, reparse(&origin.configuration))
    };
    let configured: Vec<_> = graph.origins().iter().map(configured).collect();
    let names = label::tell_apart(&configured);
    // Of several targets that declare an action, the first is named.
    let origins = graph.origins().iter().enumerate().rev();
    let owners: FxHashMap<_, _> =
        origins.flat_map(|(at, it)| it.actions.iter().map(move |action| (*action, at))).collect();
    let node = |index: ActionIndex| {
        let (action, owner) = (graph.action(index), owners[&index]);
        let (label, configuration) = &configured[owner];
        let outputs: Vec<_> = action.outputs().cloned().collect();
        let id = graph.action_id(index).to_string();
        let details = json!({
            "id": id, "label": label, "configuration": configuration,
            "command": action.command, "outputs": outputs,
        });
        let more = outputs.len().saturating_sub(OUTPUTS_SHOWN);
        let caption = std::iter::once(names[owner].clone())
            .chain(
                outputs.into_iter().take(OUTPUTS_SHOWN).filter(|_| action.setting.step().is_none()),
            )
            .chain((more > 0).then(|| format!("and {more} more")));
        let needs = sorted(graph.producers_for(index).iter().map(|need| positions[need]));
        DependencyNode { caption: caption.collect(), details, needs }
    };
    needed.iter().copied().map(node).collect()
}

fn sorted(positions: impl Iterator<Item = usize>) -> Vec<usize> {
    BTreeSet::from_iter(positions).into_iter().collect()
}
