//! A request for several targets: they share one action graph, and are built as one.

use std::collections::BTreeMap;

use belljar_analysis::{AnalysisResult, Evaluator, TargetName};
use belljar_base::path;
use belljar_graph::{ArtifactIndex, Staged};
use belljar_report::Diagnostic;
use belljar_roots::Repositories;
use indexmap::IndexMap;
use serde_json::json;

use crate::targets::label;

/// After so many different errors, the remaining targets are not analysed.
const MOST_ERRORS: usize = 20;

/// One of the requested targets.
pub struct Part {
    pub label: String,
    pub result: AnalysisResult,
}

/// Analyses each target, also after an error. A mistake that several targets run into is given once.
pub fn analyse_each(
    evaluator: &mut Evaluator,
    targets: &[TargetName],
    configuration: &str,
) -> Result<Vec<AnalysisResult>, Vec<Diagnostic>> {
    let (mut results, mut errors) = (Vec::new(), IndexMap::new());
    for target in targets {
        match evaluator.analyse(target, configuration) {
            Ok(result) => results.push(result),
            Err(error) => {
                let place = error.labels.first().map(|(place, _)| place.to_string());
                errors.entry((place, error.message.clone())).or_insert(error);
            }
        }
        if errors.len() == MOST_ERRORS || evaluator.has_trapped() {
            break;
        }
    }
    if errors.is_empty() { Ok(results) } else { Err(errors.into_values().collect()) }
}

/// Returns the result of a lone target, or those of several [`side_by_side`] and each of them.
pub fn join(
    repositories: &Repositories,
    targets: &[TargetName],
    mut results: Vec<AnalysisResult>,
) -> (AnalysisResult, Vec<Part>) {
    if results.len() == 1 {
        return (results.remove(0), Vec::new());
    }
    let labels = targets.iter().map(|target| label::show(target, repositories));
    let parts: Vec<_> = labels.zip(results).map(|(label, result)| Part { label, result }).collect();
    (side_by_side(&parts), parts)
}

/// Returns the results as one, in which each path follows its target's label. There must be a part.
pub fn side_by_side(parts: &[Part]) -> AnalysisResult {
    let mut whole = AnalysisResult::sum(parts.iter().map(|part| &part.result));
    for Part { label, result } in parts {
        // Quoted, no label can run into its path.
        let label = if label.contains(' ') { json!(label).to_string() } else { label.clone() };
        let entry = |(path, artifact): (&String, &ArtifactIndex)| {
            (format!("{label} {}", path::or_dot(path)), *artifact)
        };
        whole.artifacts.extend(result.artifacts.iter().map(entry));
        whole.runfiles.extend(result.runfiles.iter().map(entry));
    }
    whole
}

/// Returns the artifacts and the other runfiles of all parts, for one directory.
pub fn merged(parts: &[Part]) -> Result<(Staged, Staged), Diagnostic> {
    let mut all = BTreeMap::<&str, (ArtifactIndex, &str)>::new();
    for Part { label, result } in parts {
        let own: BTreeMap<_, _> = result.runfiles.iter().chain(&result.artifacts).collect();
        for (path, artifact) in own {
            let path = path::or_dot(path);
            let (first, owner) = *all.entry(path).or_insert((*artifact, label));
            if first != *artifact {
                return Err(conflict(owner, label, path));
            }
        }
    }
    for (path, (_, label)) in &all {
        let mut above = path::ancestors(path).filter_map(|it| all.get_key_value(path::or_dot(it)));
        if let Some((path, (_, owner))) = above.find(|(_, (_, owner))| owner != label) {
            return Err(conflict(owner, label, path));
        }
    }
    let gather = |of: fn(&AnalysisResult) -> &Staged| -> Staged {
        parts.iter().flat_map(|part| of(&part.result).clone()).collect()
    };
    let (artifacts, mut runfiles) = (gather(|it| &it.artifacts), gather(|it| &it.runfiles));
    runfiles.retain(|path, _| !artifacts.contains_key(path));
    Ok((artifacts, runfiles))
}

fn conflict(first: &str, second: &str, path: &str) -> Diagnostic {
    Diagnostic::new(format!("{first} and {second} would install different things at {path:?}"))
        .help("install them one by one, or arrange them with a target of the rule \"install\"")
}
